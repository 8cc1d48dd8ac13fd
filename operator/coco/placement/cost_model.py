"""How much load a core can take, and which costs count towards that load."""

from collections.abc import Iterable
from functools import reduce

from coco.api import costs
from coco.api.profile import Cost
from coco.api.units import Load
from coco_elements.protocol.plan import Wire

# The tolerance when loads are compared. They are sums of floats, and HiGHS has a tolerance too.
SLACK = 1e-6


class CostModel(Wire):
    headroom: float = 0.2  # the fraction of each core that placement leaves free
    charges_io: bool = True  # whether ports and links cost CPU
    link_cost: Cost = costs.LINK
    local_link_cost: Cost = costs.LOCAL_LINK  # between the cores of one pod

    @property
    def capacity(self) -> float:
        return 1 - self.headroom

    def link(self, load: Load) -> float:
        """Returns the CPU that each end of a link needs for this load."""
        return self.link_cost.cores(load) if self.charges_io else 0

    def local_link(self, load: Load) -> float:
        """Returns the same for a link within a pod."""
        return min(self.local_link_cost.cores(load), self.link(load))

    def fits_alone(self, cost: Cost, load: Load, links: int) -> bool:
        """Tells whether a stage and this many links fit on an otherwise empty core."""
        return cost.cores(load) + links * self.link(load) <= self.capacity + SLACK / 1000


# The paper's model, in which only elements cost CPU and a core may be filled completely.
PAPER = CostModel(headroom=0, charges_io=False)


class NoRoom(Exception):
    """The chains cannot be placed; the message says why."""

    def __init__(
        self, message: str, proven: bool = True, least: int | None = None, enough: int | None = None
    ) -> None:
        super().__init__(message)
        self.proven = proven  # False if the search only ran out of time
        # A lower bound on the cores needed, and a number of cores that is known to be enough.
        self.least, self.enough = least, enough


def total(loads: Iterable[Load]) -> Load:
    return reduce(Load.plus, loads, Load())
