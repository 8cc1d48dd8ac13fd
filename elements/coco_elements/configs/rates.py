"""Rates as people write them."""

import re

# A small m or g is taken only where the unit cannot mean bytes: nobody knows what mb/s means.
_UNIT = (
    "([kKMGT]i?)?(Bps|(B|b|[Bb]ytes?|bits?)/s(ec)?)"
    "|[kKmMgGT]?(bps|bits?(/s(ec)?)?|pps|(p|pkts?|packets?)/s(ec)?)"
)
_ABOVE_ZERO = r"0*[1-9][0-9]*(\.[0-9]+)?|0*\.0*[1-9][0-9]*"
PATTERN = f"({_ABOVE_ZERO}) ?({_UNIT})"
LONGEST = 32
EXPECTED = "must be a rate above zero with a unit, such as 50MB/s, 400Mbps or 100kpps"


def parse(text: object) -> tuple[float, bool]:
    """Millions a second, and whether they are packets; else they are bytes."""
    if not isinstance(text, str) or len(text) > LONGEST or not re.fullmatch(PATTERN, text):
        raise ValueError(f"{EXPECTED}, not {text!r}")
    parts = re.fullmatch(r"([0-9.]+) ?([kKmMgGT]?)(i?)(.+)", text)
    assert parts
    number, prefix, binary, unit = parts.groups()
    scale = (1024 if binary else 1000) ** " kmgt".index(prefix.lower() or " ")
    millions = float(number) * (scale / 1e6)
    of_packets = unit.startswith("p")
    return millions if of_packets or unit.startswith(("B", "byte")) else millions / 8, of_packets
