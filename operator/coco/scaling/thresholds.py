"""The load thresholds for scaling, and the rules for which moves are allowed."""

from collections.abc import Collection
from dataclasses import dataclass

from coco.placement.cost_model import SLACK, CostModel
from coco.scaling.model.allocation import Allocation
from coco.scaling.model.topology import Slot
from coco_elements.protocol.plan import GeneratorPlan, InterfacePlan, PcapPlan

# The least ratio between the two thresholds. A load that varies by 5% either way spans a ratio of
# 1.105, and must not reach both.
_HYSTERESIS = 1.125


@dataclass(frozen=True)
class Thresholds:
    high: float  # a core above this is overloaded
    low: float  # scaling brings a core down to this, and fills no core beyond it
    frozen: Collection[str] = ()  # chains that must not move
    broken: Collection[str] = ()  # cores that must not be given more work

    @classmethod
    def of(
        cls, model: CostModel, frozen: Collection[str] = (), broken: Collection[str] = ()
    ) -> "Thresholds":
        high = 1 - model.headroom / 2
        return cls(high + SLACK, min(model.capacity, high / _HYSTERESIS) + SLACK, frozen, broken)

    def movable(self, allocation: Allocation, slot: Slot) -> bool:
        """Tells whether the step may move to another core.

        Three kinds of port may not: a generator is the source of the load, a capture is a single
        file, and an interface's traffic cannot be relayed.
        """
        work = allocation.topology.steps[slot].work
        sends = isinstance(work, GeneratorPlan) and (work.pps > 0 or bool(work.changes))
        return (
            not sends
            and not isinstance(work, PcapPlan | InterfacePlan)
            and slot[0] not in self.frozen
        )

    def targets(self, allocation: Allocation, source: str) -> list[str]:
        """Returns the other working cores of the source's pool."""
        pool = allocation.pools[source]
        return [
            c
            for c, p in allocation.pools.items()
            if p is pool and c != source and c not in self.broken
        ]

    def admits(self, before: Allocation, after: Allocation) -> bool:
        """Tells whether each core that gains load can take it, both now and at declared load."""
        fits_now = _within(self.low, before, after)
        return fits_now and _within(self.high, before.reserved, after.reserved)


def _within(limit: float, before: Allocation, after: Allocation) -> bool:
    for core, load in after.loads.items():
        if load > limit and load > before.loads.get(core, 0) + SLACK:
            return False
    return True
