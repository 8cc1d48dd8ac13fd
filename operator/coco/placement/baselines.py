"""The greedy and random placements that the paper compares its placer with (section V-C)."""

import random
from collections.abc import Collection, Iterator

from coco.manifests.resolve import Pool
from coco.placement.cost_model import SLACK
from coco.placement.problem import Core, PlacementProblem


class _Packing:
    """Cores that are being filled step by step.

    A hop to a node that is not placed yet counts as crossing cores, so a later step can never
    overload a core.
    """

    def __init__(self, problem: PlacementProblem) -> None:
        self.core_of: dict[int, Core] = {}
        self._problem = problem
        self._loads: dict[Core, float] = {}
        self._pools: dict[Pool, list[Core]] = {}
        for node in sorted(problem.pinned):
            self.put({node}, problem.previous[node])

    @property
    def spare_cores(self) -> int | None:
        return None if self._problem.budget is None else self._problem.budget - len(self._loads)

    def with_room(self, group: Collection[int]) -> Iterator[Core]:
        """Yields the cores in use that can take the group, in the order they were opened."""
        graph = self._problem.graph
        limit, savings = self._problem.capacity + SLACK - graph.load(group), self._savings(group)
        for core in self._pools.get(graph.nodes[min(group)].pool, ()):
            if self._loads[core] - savings.get(core, 0) <= limit:
                yield core

    def new_core(self, group: Collection[int]) -> Core | None:
        """Returns a core to open, or None if the budget is used up.

        A core that the group ran on before is preferred, if it is still empty.
        """
        if self.spare_cores is not None and self.spare_cores <= 0:
            return None
        before = (self._problem.previous.get(node) for node in sorted(group))
        return next((c for c in before if c and c not in self._loads), len(self._loads))

    def put(self, group: Collection[int], core: Core) -> None:
        graph = self._problem.graph
        if core not in self._loads:
            self._pools.setdefault(graph.nodes[min(group)].pool, []).append(core)
        added = graph.load(group) - self._savings(group).get(core, 0)
        self._loads[core] = self._loads.get(core, 0) + added
        self.core_of.update(dict.fromkeys(group, core))

    def result(self) -> list[Core] | None:
        cores = [self.core_of[node] for node in range(len(self._problem.graph.nodes))]
        return cores if self._problem.allows(cores) else None

    def _savings(self, group: Collection[int]) -> dict[Core, float]:
        """Returns the link costs that the group would save on each core with a neighbour of it."""
        savings: dict[Core, float] = {}
        for edge in self._problem.graph.cut(group):
            other = edge.second if edge.first in group else edge.first
            if (core := self.core_of.get(other)) is not None:
                savings[core] = savings.get(core, 0) + 2 * edge.link
        return savings


def greedy(problem: PlacementProblem) -> list[Core] | None:
    """Puts each element on the core of the one before it, or else on the first core it fits.

    It returns None if that does not fit the budget.
    """
    packing, last = _Packing(problem), None
    for node in problem.free:
        cores = list(packing.with_room({node}))
        last = last if last in cores else cores[0] if cores else packing.new_core({node})
        if last is None:
            return None
        packing.put({node}, last)
    return packing.result()


def at_random(problem: PlacementProblem, seed: int) -> list[Core] | None:
    """Puts each element on a random core that it fits, or returns None if there is none."""
    packing, rng = _Packing(problem), random.Random(seed)
    for node in problem.free:
        cores: list[Core | None] = [*packing.with_room({node})]
        # Without a budget there is always one more core.
        empty = 1 if packing.spare_cores is None else packing.spare_cores
        if len(cores) + empty <= 0:
            return None
        pick = rng.randrange(len(cores) + empty)
        core = cores[pick] if pick < len(cores) else packing.new_core({node})
        assert core is not None
        packing.put({node}, core)
    return packing.result()
