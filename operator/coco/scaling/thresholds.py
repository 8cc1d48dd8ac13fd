"""The thresholds, and what a move may and may not do."""

from collections.abc import Collection
from dataclasses import dataclass

from coco.placement.cost_model import SLACK, CostModel
from coco.scaling.model.allocation import Allocation
from coco.scaling.model.topology import Slot
from coco_elements.protocol.plan import GeneratorPlan, InterfacePlan, PcapPlan

# Load that wobbles by 5% spans a ratio of 1.105, and must not reach both thresholds.
_HYSTERESIS = 1.125


@dataclass(frozen=True)
class Thresholds:
    high: float  # a core above this is overloaded
    low: float  # moves bring a core down to this, and fill none further
    frozen: Collection[str] = ()  # chains that stay as they are
    broken: Collection[str] = ()  # cores that take nothing new

    @classmethod
    def of(
        cls, model: CostModel, frozen: Collection[str] = (), broken: Collection[str] = ()
    ) -> "Thresholds":
        high = 1 - model.headroom / 2
        return cls(high + SLACK, min(model.capacity, high / _HYSTERESIS) + SLACK, frozen, broken)

    def movable(self, allocation: Allocation, slot: Slot) -> bool:
        """A generator is the load itself, a capture is one file, and an interface has no relay."""
        work = allocation.topology.steps[slot].work
        sends = isinstance(work, GeneratorPlan) and (work.pps > 0 or bool(work.changes))
        return (
            not sends
            and not isinstance(work, PcapPlan | InterfacePlan)
            and slot[0] not in self.frozen
        )

    def targets(self, allocation: Allocation, source: str) -> list[str]:
        pool = allocation.pools[source]
        return [
            c
            for c, p in allocation.pools.items()
            if p is pool and c != source and c not in self.broken
        ]

    def admits(self, before: Allocation, after: Allocation) -> bool:
        """Every core that gains has room, now and when all its chains claim their reservations."""
        return _within(self.low, before, after) and _within(
            self.high, before.reserved, after.reserved
        )


def _within(limit: float, before: Allocation, after: Allocation) -> bool:
    for core, load in after.loads.items():
        if load > limit and load > before.loads.get(core, 0) + SLACK:
            return False
    return True
