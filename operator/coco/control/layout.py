"""The layout: where each chain of a namespace is wanted, and where it runs.

It is one frozen value, stored as JSON in the ConfigMap `coco-layout`. The names of its fields are
part of that format.
"""

from collections.abc import Iterator
from typing import Literal

from coco.manifests.resolve import Pool
from coco.placement.assignment import Assignment, cores_of
from coco.placement.cost_model import CostModel
from coco_elements.protocol.plan import ElementPlan, Route, Wire, engine_name, pod_of


def cores_in(pod: str, pool: Pool) -> list[str]:
    """The placer and the scaler treat each CPU of a pod as a core. These are their names."""
    return [engine_name(pod, number) for number in range(pool.cpus)]


class Live(Wire):
    """A version of a chain, with the route that its cores have been sent."""

    placed: Assignment
    route: Route
    since: int  # the first epoch in which this version of the chain ran


class ChainEntry(Wire):
    """An admitted chain. The rollout makes `wanted` live once all of its cores answer."""

    wanted: Assignment
    listen_port: int  # of the ingress; the egress has the next
    live: Live | None = None
    previous: Live | None = None  # set while it hands over to `live`

    def wanting(self, wanted: Assignment) -> "ChainEntry":
        return self.model_copy(update={"wanted": wanted})

    @property
    def is_settled(self) -> bool:
        """Whether it runs as it is wanted, with no handover under way."""
        return not self.previous and self.live is not None and self.live.placed == self.wanted

    @property
    def routes(self) -> list[Route]:
        return [live.route for live in (self.previous, self.live) if live]

    @property
    def running_cores(self) -> set[str]:
        return {core for route in self.routes for core in route.cores}

    @property
    def cores(self) -> set[str]:
        return cores_of(self.wanted.shares) | cores_of(self.wanted.home) | self.running_cores

    @property
    def configs(self) -> Iterator[str]:
        for placed in (self.wanted, *(live.placed for live in (self.previous, self.live) if live)):
            for step in placed.chain.steps:
                if isinstance(step.work, ElementPlan):
                    yield step.work.config


class Layout(Wire):
    version: Literal[1] = 1
    prefix: str = "core"  # of core names
    model: CostModel = CostModel()
    chains: dict[str, ChainEntry] = {}
    pools: dict[str, Pool] = {}  # by core
    # Numbers are not reused soon, so that a late packet or report is never taken for a new one.
    next_core: int = 1
    next_epoch: int = 1
    next_port: int = 0

    def with_chains(self, chains: dict[str, ChainEntry], **changes: object) -> "Layout":
        """A copy with these chains, and with no pod that none of them needs."""
        changed = self.model_copy(update={"chains": chains, **changes})
        used = {pod_of(core) for entry in chains.values() for core in entry.cores}
        pools = {
            core: pool
            for pod, pool in changed.pools.items()
            if pod in used
            for core in cores_in(pod, pool)
        }
        return changed.model_copy(update={"pools": pools})
