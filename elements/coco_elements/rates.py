"""Rates as people write them."""

import re

# A small m or g is taken only where the unit cannot mean bytes: nobody knows what mb/s means.
_UNIT = "([kKMGT]i?)?(B/s|Bps|b/s)|[kKmMgGT]?(bps|bit/s|bit|pps)"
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
    return millions if unit == "pps" or unit.startswith("B") else millions / 8, unit == "pps"
