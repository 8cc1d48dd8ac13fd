"""The layout: all that has been decided for a namespace, as one value that is stored whole."""

from collections.abc import Iterator
from typing import Literal

from coco.manifests.resolve import Pool
from coco.placement.assignment import Assignment, cores_of
from coco.placement.cost_model import CostModel
from coco_elements.protocol.plan import ElementPlan, Route, Wire, engine_name, pod_of


def cores_in(pod: str, pool: Pool) -> list[str]:
    """To the placer and the scaler, each CPU of a pod is a core."""
    return [engine_name(pod, number) for number in range(pool.cpus)]


class Live(Wire):
    """A placement that the cores have been told of."""

    placed: Assignment
    route: Route
    since: int  # the first epoch in which this version of the chain ran


class Entry(Wire):
    """An accepted chain. `wanted` goes live once all its cores answer."""

    wanted: Assignment
    listen_port: int  # of the ingress; the egress has the next
    live: Live | None = None
    previous: Live | None = None  # while it hands over to `live`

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
    chains: dict[str, Entry] = {}
    pools: dict[str, Pool] = {}  # by core
    # Numbers are not reused soon, so that nothing late is taken for something new.
    next_core: int = 1
    next_epoch: int = 1
    next_port: int = 0

    def with_chains(self, chains: dict[str, Entry], **changes: object) -> "Layout":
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
