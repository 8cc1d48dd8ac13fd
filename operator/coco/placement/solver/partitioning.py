"""Partitions the graph into groups that each fit a core, with the least traffic between them.

Every placement is such a partition, so the best partition gives a lower bound. If its groups can be
packed into the budget, that placement is optimal. Trees are solved by dynamic programming, and
other components as a set partitioning problem.
"""

import contextlib
import math
from collections.abc import Iterator

from coco.placement.graph import Edge
from coco.placement.problem import PlacementProblem
from coco.placement.solver import set_partitioning, tree_partitioning
from coco.placement.solver.time_limit import TimeLimit

Groups = list[set[int]]
# Costs are integers, so that equal traffic compares equal. Any difference in traffic outweighs the
# terms that break ties.
_TIE = 1 << 20
_MBPS = 10**9 * _TIE << 20
# Guesses at how well groups will pack, as fractions of a core. A gap smaller than the first number
# is taken to be wasted, and one larger than the second to be filled by another group. No pair suits
# all loads, so each is tried.
_GAPS = (0.1, 0.4), (0, 0.5), (0.2, 0.5), (0.3, 0.3), (0, 0)


def _price(capacity: float, gaps: tuple[float, float], worth: float) -> tree_partitioning.Price:
    """Returns a function that estimates how much of a core a group uses up, times `worth`.

    A large group is also charged for the gap that it leaves, and a small one gets a discount for
    filling a gap.
    """
    wasted, filled = gaps

    def price(load: float) -> int:
        size = load / capacity
        gap = min(size, 1 - size)
        if gap < filled:
            gap *= max(0, gap - wasted) / (filled - wasted or 1)
        return int(worth * (gap if size <= 0.5 else 1 - gap))

    return price


def _by_heaviest_hops(problem: PlacementProblem, component: list[int]) -> Groups:
    """Merges greedily along the busiest hops. It is the fallback when HiGHS runs out of time."""
    group_of = {node: {node} for node in component}
    edges = {edge for node in component for edge in problem.graph.neighbours[node].values()}
    for edge in sorted(edges, key=lambda edge: (-edge.mbps, edge)):
        joined = group_of[edge.first] | group_of[edge.second]
        if len(joined & problem.pinned) < 2 and problem.fits(joined):
            group_of.update(dict.fromkeys(joined, joined))
    return [group for node, group in group_of.items() if node == min(group)]


class Partitions:
    """The best partitions of a problem's graph, and the lower bound that they prove."""

    def __init__(self, problem: PlacementProblem, time_limit: TimeLimit) -> None:
        """The problem must be condensed, so that no two pinned nodes are on one core."""
        self.bound = 0.0  # infinite when there is no partition
        self._problem = problem
        self._trees: list[tuple[tree_partitioning.Tree, Groups]] = []
        self._fixed: Groups = []
        first, unsuitable = _price(problem.capacity, _GAPS[0], _TIE), []
        for component in problem.graph.components():
            try:
                tree = tree_partitioning.Tree(problem, component, self._weight)
                found = tree.partition(first)
            except tree_partitioning.UnsuitableComponent:
                unsuitable.append(component)
                continue
            self._trees.append((tree, found or []))
            self.bound += self._crossing(found) if found else math.inf
        # Small components go first, and none may use up the time of all that follow.
        for done, component in enumerate(sorted(unsuitable, key=len)):
            share = time_limit.portion(
                time_limit.left / time_limit.seconds / min(2, len(unsuitable) - done)
            )
            found, bound = (
                set_partitioning.partition(problem, component, share) if share.left else (None, 0)
            )
            self._fixed += found or _by_heaviest_hops(problem, component)
            self.bound += max(0, bound)

    def best(self) -> Iterator[Groups]:
        """Yields partitions that cut equally little traffic, but pack differently."""
        yield [*self._fixed, *(group for _, found in self._trees for group in found)]
        for gaps in _GAPS[1:]:
            yield self._partition_with(_price(self._problem.capacity, gaps, _TIE))

    def finer(self, mbps: float) -> Iterator[Groups]:
        """Yields partitions that cut up to `mbps` more traffic for each core that they may save."""
        for gaps in _GAPS[:3]:
            yield self._partition_with(_price(self._problem.capacity, gaps, mbps * _MBPS))

    def _partition_with(self, price: tree_partitioning.Price) -> Groups:
        found = list(self._fixed)
        for tree, first in self._trees:
            other = None
            with contextlib.suppress(tree_partitioning.UnsuitableComponent):
                other = tree.partition(price)
            found += other or first
        return found

    def _weight(self, edge: Edge) -> int:
        """Returns the cost of cutting a hop, which is its traffic plus terms that break ties.

        It is better to cut a hop that already crosses cores, and to keep a port with its element.
        """
        first, second = map(self._problem.previous.get, edge[:2])
        on_same_core = first is not None and first == second
        ties = 8 * on_same_core + 2 * self._problem.is_at_port(edge)
        return round(edge.mbps * 10**9) * (_MBPS // 10**9) + ties * _TIE

    def _crossing(self, found: Groups) -> float:
        graph = self._problem.graph
        return math.fsum(edge.mbps for group in found for edge in graph.cut(group)) / 2
