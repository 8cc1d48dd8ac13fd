"""What a core can hold, and what is charged to it."""

from collections.abc import Iterable
from functools import reduce

from coco.api import costs
from coco.api.profile import Cost
from coco.api.units import Load
from coco_elements.protocol.plan import Wire

# Loads are sums of floats, and the solver has a tolerance of its own.
SLACK = 1e-6


class CostModel(Wire):
    headroom: float = 0.2
    charges_io: bool = True  # for ports and links
    link_cost: Cost = costs.LINK

    @property
    def capacity(self) -> float:
        return 1 - self.headroom

    def link(self, load: Load) -> float:
        """What each end of a link pays."""
        return self.link_cost.cores(load) if self.charges_io else 0

    def fits_alone(self, cost: Cost, load: Load, links: int) -> bool:
        return cost.cores(load) + links * self.link(load) <= self.capacity + SLACK / 1000


PAPER = CostModel(headroom=0, charges_io=False)


class NoRoom(Exception):
    """The chains cannot be placed; the message says why."""

    def __init__(
        self, message: str, proven: bool = True, least: int | None = None, enough: int | None = None
    ) -> None:
        super().__init__(message)
        self.proven = proven
        self.least, self.enough = least, enough  # cores that are needed, and that would do


def total(loads: Iterable[Load]) -> Load:
    return reduce(Load.plus, loads, Load())
