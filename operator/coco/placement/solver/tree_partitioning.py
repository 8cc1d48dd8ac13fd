"""The best partition of a part of the graph that has no cycle, by dynamic programming.

For each subtree it keeps the ways to cut it that no other beats in both cost and the load of the
group that is still open at its root.
"""

from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter

from coco.placement.graph import Edge
from coco.placement.problem import PlacementProblem

# What a group of this load adds to the cost, as a guess at how much of a core it will use up.
Price = Callable[[float], int]
# The nodes that were cut off their parents, as nested pairs, so that joining two is one step.
_Cuts = tuple["_Cuts", "_Cuts"] | int | None
_Way = tuple[float, int, _Cuts]
# An element that many small chains share is a knapsack, at which the solver is better.
_MOST_WAYS = 200


class Tangled(Exception):
    """The part has a cycle, too many ways, or two pinned nodes, which no group may join."""


class Tree:
    def __init__(
        self, problem: PlacementProblem, part: list[int], weight: Callable[[Edge], int]
    ) -> None:
        """`part` is connected, and each of its nodes comes after a neighbour."""
        graph = problem.graph
        hops = sum(len(graph.neighbours[node]) for node in part) // 2
        if hops >= len(part) or len(problem.pinned.intersection(part)) > 1:
            raise Tangled
        self._task, self._root = problem, part[0]
        self._branches: list[tuple[int, int, float, int]] = []
        seen = {part[0]}
        for node in part[1:]:
            parent, edge = next(pair for pair in graph.neighbours[node].items() if pair[0] in seen)
            self._branches.append((node, parent, edge.link, weight(edge)))
            seen.add(node)

    def partition(self, price: Price) -> list[set[int]] | None:
        """None when a node fits no core. Raises Tangled."""
        nodes, limit = self._task.graph.nodes, self._task.limit
        ways: dict[int, list[_Way]] = {}
        for node in (self._root, *(branch[0] for branch in self._branches)):
            ways[node] = [(nodes[node].load, 0, None)]
        for node, parent, link, weight in reversed(self._branches):
            below = ways.pop(node)
            if closed := self._close(below, link, price):
                below.append((link, closed[0] + weight, (closed[1], node)))
            joined = [
                (load + more, cost + extra, (cuts, others))
                for load, cost, cuts in ways[parent]
                for more, extra, others in below
                if load + more <= limit
            ]
            ways[parent] = list(_unbeaten(joined))
            if len(ways[parent]) > _MOST_WAYS:
                raise Tangled
        best = self._close(ways[self._root], 0, price)
        return self._groups(best[1]) if best else None

    def _close(self, ways: list[_Way], link: float, price: Price) -> tuple[int, _Cuts] | None:
        room = self._task.limit - link
        ends = ((cost + price(load + link), cuts) for load, cost, cuts in ways if load <= room)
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


def _unbeaten(ways: Iterable[_Way]) -> Iterator[_Way]:
    least = None
    for way in sorted(ways, key=itemgetter(0, 1)):
        if least is None or way[1] < least:
            least = way[1]
            yield way
