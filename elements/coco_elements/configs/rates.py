"""Parses rates such as 50MB/s, 400Mbps and 100kpps."""

import re

# A lower-case m or g is accepted only with a unit that cannot mean bytes, since mb/s is ambiguous.
_UNIT = (
    "([kKMGT]i?)?(Bps|(B|b|[Bb]ytes?|bits?)/s(ec)?)"
    "|[kKmMgGT]?(bps|bits?(/s(ec)?)?|pps|(p|pkts?|packets?)/s(ec)?)"
)
_ABOVE_ZERO = r"0*[1-9][0-9]*(\.[0-9]+)?|0*\.0*[1-9][0-9]*"
PATTERN = f"({_ABOVE_ZERO}) ?({_UNIT})"
LONGEST = 32
EXPECTED = "must be a rate above zero with a unit, such as 50MB/s, 400Mbps or 100kpps"


def parse(text: object) -> tuple[float, bool]:
    """Returns the rate in millions a second, and True if it counts packets or False if bytes."""
    if not isinstance(text, str) or len(text) > LONGEST or not re.fullmatch(PATTERN, text):
        raise ValueError(f"{EXPECTED}, not {text!r}")
    parts = re.fullmatch(r"([0-9.]+) ?([kKmMgGT]?)(i?)(.+)", text)
    assert parts
    number, prefix, binary, unit = parts.groups()
    scale = (1024 if binary else 1000) ** " kmgt".index(prefix.lower() or " ")
    millions = float(number) * (scale / 1e6)
    of_packets = unit.startswith("p")
    return millions if of_packets or unit.startswith(("B", "byte")) else millions / 8, of_packets
