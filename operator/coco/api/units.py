"""Converts rates such as 400Mbps or 100kpps to the units of the cost model."""

from typing import Annotated, NamedTuple

from coco.api.schema import Text
from coco_elements.configs import rates

RATE = Text(rates.PATTERN, rates.LONGEST, rates.EXPECTED)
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
    millions, of_packets = rates.parse(text)
    if of_packets:
        return Load(millions * packet_size, millions)
    return Load(millions, millions / packet_size)
