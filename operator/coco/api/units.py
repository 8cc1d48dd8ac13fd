"""Rates as people write them, and as the model counts them."""

import re
from typing import Annotated, NamedTuple

from coco.api.schema import Text

# A small m or g is taken only where the unit cannot mean bytes: nobody knows what mb/s means.
_UNIT = "([kKMGT]i?)?(B/s|Bps|b/s)|[kKmMgGT]?(bps|bit/s|bit|pps)"
_ABOVE_ZERO = r"0*[1-9][0-9]*(\.[0-9]+)?|0*\.0*[1-9][0-9]*"
RATE = Text(
    f"({_ABOVE_ZERO}) ?({_UNIT})",
    32,
    "must be a rate above zero with a unit, such as 50MB/s, 400Mbps or 100kpps",
)
Rate = Annotated[str, RATE]


class Load(NamedTuple):
    """Traffic in megabytes (10^6) and in millions of packets a second."""

    mbps: float = 0
    mpps: float = 0

    def times(self, factor: float) -> "Load":
        return Load(self.mbps * factor, self.mpps * factor)

    def plus(self, other: "Load") -> "Load":
        return Load(self.mbps + other.mbps, self.mpps + other.mpps)


def parse_rate(text: str, packet_size: int) -> Load:
    parts = re.fullmatch(r"([0-9.]+) ?([kKmMgGT]?)(i?)(.+)", RATE.check(text))
    assert parts
    number, prefix, binary, unit = parts.groups()
    scale = (1024 if binary else 1000) ** " kmgt".index(prefix.lower() or " ")
    millions = float(number) * (scale / 1e6)
    if unit == "pps":
        return Load(millions * packet_size, millions)
    mbps = millions if unit.startswith("B") else millions / 8
    return Load(mbps, mbps / packet_size)
