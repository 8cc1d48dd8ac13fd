"""Cuts the graph into groups that each fit a core, with the least traffic between them.

Every placement falls into such groups, so the best partition is a lower bound. If its groups can
be packed into the budget, it is also a placement that meets the bound.
"""

import contextlib
import math
from collections.abc import Iterator

from coco.placement.graph import Edge
from coco.placement.problem import PlacementProblem
from coco.placement.solver import set_partitioning, tree_partitioning
from coco.placement.solver.time_limit import TimeLimit

Groups = list[set[int]]
# Costs are whole numbers, so that equal traffic ties. One MB/s outweighs all that breaks ties.
_TIE = 1 << 20
_MBPS = 10**9 * _TIE << 20
# Pairs of core fractions: a gap below the first is taken to be wasted, and one above the second to
# be filled. No pair suits all loads, so each is tried.
_GAPS = (0.1, 0.4), (0, 0.5), (0.2, 0.5), (0.3, 0.3), (0, 0)


def _price(capacity: float, gaps: tuple[float, float], worth: float) -> tree_partitioning.Price:
    """A large group also pays for the gap that it leaves, and a small one less for filling one."""
    wasted, filled = gaps

    def price(load: float) -> int:
        size = load / capacity
        gap = min(size, 1 - size)
        if gap < filled:
            gap *= max(0, gap - wasted) / (filled - wasted or 1)
        return int(worth * (gap if size <= 0.5 else 1 - gap))

    return price


def _by_heaviest_hops(problem: PlacementProblem, part: list[int]) -> Groups:
    """For when the solver has found nothing in its time."""
    group_of = {node: {node} for node in part}
    edges = {edge for node in part for edge in problem.graph.neighbours[node].values()}
    for edge in sorted(edges, key=lambda edge: (-edge.mbps, edge)):
        joined = group_of[edge.first] | group_of[edge.second]
        if len(joined & problem.pinned) < 2 and problem.fits(joined):
            group_of.update(dict.fromkeys(joined, joined))
    return [group for node, group in group_of.items() if node == min(group)]


class Partitions:
    def __init__(self, problem: PlacementProblem, time_limit: TimeLimit) -> None:
        """Each of the task's pinned nodes is on a core of its own."""
        self.bound = 0.0  # infinite when there is no partition
        self._task = problem
        self._trees: list[tuple[tree_partitioning.Tree, Groups]] = []
        self._fixed: Groups = []
        first, tangled = _price(problem.capacity, _GAPS[0], _TIE), []
        for part in problem.graph.components():
            try:
                tree = tree_partitioning.Tree(problem, part, self._weight)
                found = tree.partition(first)
            except tree_partitioning.Tangled:
                tangled.append(part)
                continue
            self._trees.append((tree, found or []))
            self.bound += self._crossing(found) if found else math.inf
        # The small go first, and none may use up the time of all that follow.
        for done, part in enumerate(sorted(tangled, key=len)):
            share = time_limit.part(
                time_limit.left / time_limit.seconds / min(2, len(tangled) - done)
            )
            found, bound = (
                set_partitioning.partition(problem, part, share) if share.left else (None, 0)
            )
            self._fixed += found or _by_heaviest_hops(problem, part)
            self.bound += max(0, bound)

    def best(self) -> Iterator[Groups]:
        """Partitions that meet the bound, and pack differently."""
        yield [*self._fixed, *(group for _, found in self._trees for group in found)]
        for gaps in _GAPS[1:]:
            yield self._at(_price(self._task.capacity, gaps, _TIE))

    def finer(self, mbps: float) -> Iterator[Groups]:
        """Partitions that let this much more traffic cross for each core that they may save."""
        for gaps in _GAPS[:3]:
            yield self._at(_price(self._task.capacity, gaps, mbps * _MBPS))

    def _at(self, price: tree_partitioning.Price) -> Groups:
        found = list(self._fixed)
        for tree, first in self._trees:
            other = None
            with contextlib.suppress(tree_partitioning.Tangled):
                other = tree.partition(price)
            found += other or first
        return found

    def _weight(self, edge: Edge) -> int:
        """Among equal hops, cut one that is cut now, and keep a port with its element."""
        first, second = map(self._task.previous.get, edge[:2])
        together = first is not None and first == second
        ties = 8 * together + 2 * self._task.is_at_port(edge)
        return round(edge.mbps * 10**9) * (_MBPS // 10**9) + ties * _TIE

    def _crossing(self, found: Groups) -> float:
        return math.fsum(edge.mbps for group in found for edge in self._task.graph.cut(group)) / 2
