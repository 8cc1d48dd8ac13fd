"""Partitions a component that is a tree optimally, by dynamic programming.

A state is one way to cut a subtree: the load of the group that is still open at its root, the cost
so far, and the cuts. Only states on the Pareto front of load and cost are kept.
"""

from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter

from coco.placement.graph import Edge
from coco.placement.problem import PlacementProblem

# The cost that a group of this load adds, as an estimate of how much of a core it uses up.
Price = Callable[[float], int]
# The nodes that were cut off their parents, as nested pairs, so that joining two is one step.
_Cuts = tuple["_Cuts", "_Cuts"] | int | None
_State = tuple[float, int, _Cuts]
# An element that many small chains share makes a knapsack problem, which HiGHS solves faster.
_MAX_STATES = 200


class UnsuitableComponent(Exception):
    """The component has a cycle, too many states, or two pinned nodes that must stay apart."""


class Tree:
    def __init__(
        self, problem: PlacementProblem, component: list[int], weight: Callable[[Edge], int]
    ) -> None:
        """`component` is connected, and in breadth-first order."""
        graph = problem.graph
        hops = sum(len(graph.neighbours[node]) for node in component) // 2
        if hops >= len(component) or len(problem.pinned.intersection(component)) > 1:
            raise UnsuitableComponent
        self._problem, self._root = problem, component[0]
        self._branches: list[tuple[int, int, float, int]] = []
        seen = {component[0]}
        for node in component[1:]:
            parent, edge = next(pair for pair in graph.neighbours[node].items() if pair[0] in seen)
            self._branches.append((node, parent, edge.link, weight(edge)))
            seen.add(node)

    def partition(self, price: Price) -> list[set[int]] | None:
        """Returns the groups, or None if a node fits no core. May raise UnsuitableComponent."""
        nodes, limit = self._problem.graph.nodes, self._problem.limit
        states: dict[int, list[_State]] = {}
        for node in (self._root, *(branch[0] for branch in self._branches)):
            states[node] = [(nodes[node].load, 0, None)]
        for node, parent, link, weight in reversed(self._branches):
            below = states.pop(node)
            if closed := self._close(below, link, price):
                below.append((link, closed[0] + weight, (closed[1], node)))
            joined = [
                (load + more, cost + extra, (cuts, others))
                for load, cost, cuts in states[parent]
                for more, extra, others in below
                if load + more <= limit
            ]
            states[parent] = list(_pareto_front(joined))
            if len(states[parent]) > _MAX_STATES:
                raise UnsuitableComponent
        best = self._close(states[self._root], 0, price)
        return self._groups(best[1]) if best else None

    def _close(self, states: list[_State], link: float, price: Price) -> tuple[int, _Cuts] | None:
        """Returns the cost and cuts of the cheapest state, if the open group ends here."""
        free_space = self._problem.limit - link
        ends = (
            (cost + price(load + link), cuts) for load, cost, cuts in states if load <= free_space
        )
        return min(ends, key=itemgetter(0), default=None)

    def _groups(self, cuts: _Cuts) -> list[set[int]]:
        heads, stack = {self._root}, [cuts]
        while stack:
            if isinstance(top := stack.pop(), tuple):
                stack += top
            elif top is not None:
                heads.add(top)
        group_of = {head: {head} for head in heads}
        for node, parent, _, _ in self._branches:
            if node not in heads:
                group_of[node] = group_of[parent]
                group_of[node].add(node)
        return [group_of[head] for head in sorted(heads)]


def _pareto_front(states: Iterable[_State]) -> Iterator[_State]:
    least = None
    for state in sorted(states, key=itemgetter(0, 1)):
        if least is None or state[1] < least:
            least = state[1]
            yield state
