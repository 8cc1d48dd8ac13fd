"""Cores being filled one group of nodes at a time, for the heuristics."""

from collections.abc import Collection, Iterator

from coco.manifests.resolve import Pool
from coco.placement.cost_model import SLACK
from coco.placement.problem import Core, PlacementProblem


class Packing:
    """Hops to nodes that are not placed yet count as crossing, so no core is ever over."""

    def __init__(self, problem: PlacementProblem) -> None:
        self.core_of: dict[int, Core] = {}
        self._task = problem
        self._loads: dict[Core, float] = {}
        self._pools: dict[Pool, list[Core]] = {}
        for node in sorted(problem.pinned):
            self.put({node}, problem.previous[node])

    @property
    def spare_cores(self) -> int | None:
        return None if self._task.budget is None else self._task.budget - len(self._loads)

    def with_room(self, group: Collection[int]) -> Iterator[Core]:
        """The open cores that could take the group, in the order of their opening."""
        graph = self._task.graph
        limit, savings = self._task.capacity + SLACK - graph.load(group), self._savings(group)
        for core in self._pools.get(graph.nodes[min(group)].pool, ()):
            if self._loads[core] - savings.get(core, 0) <= limit:
                yield core

    def new_core(self, group: Collection[int]) -> Core | None:
        """A core to open for the group: one that it comes from, if that is still empty."""
        if self.spare_cores is not None and self.spare_cores <= 0:
            return None
        before = (self._task.previous.get(node) for node in sorted(group))
        return next((c for c in before if c and c not in self._loads), len(self._loads))

    def put(self, group: Collection[int], core: Core) -> None:
        graph = self._task.graph
        if core not in self._loads:
            self._pools.setdefault(graph.nodes[min(group)].pool, []).append(core)
        added = graph.load(group) - self._savings(group).get(core, 0)
        self._loads[core] = self._loads.get(core, 0) + added
        self.core_of.update(dict.fromkeys(group, core))

    def result(self) -> list[Core] | None:
        cores = [self.core_of[node] for node in range(len(self._task.graph.nodes))]
        return cores if self._task.allows(cores) else None

    def _savings(self, group: Collection[int]) -> dict[Core, float]:
        """The link costs that fall away on each core that holds a neighbour."""
        savings: dict[Core, float] = {}
        for edge in self._task.graph.cut(group):
            other = edge.second if edge.first in group else edge.first
            if (core := self.core_of.get(other)) is not None:
                savings[core] = savings.get(core, 0) + 2 * edge.link
        return savings
