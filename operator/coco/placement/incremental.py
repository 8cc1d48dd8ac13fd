"""Places what has changed around what runs, and moves that only for a good reason."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from coco.placement.cost_model import NoRoom
from coco.placement.placer import Placement, place
from coco.placement.problem import PlacementProblem
from coco.placement.solver.partitioning import Partitions
from coco.placement.solver.time_limit import TimeLimit

# Running elements move if this much of the traffic of all hops then stops crossing cores.
WORTH_MOVING = 0.25
# How many of the emptiest cores are placed again, before all are.
_WIDENINGS = 0, 1, 2, 8, 32


def _loosened(problem: PlacementProblem) -> Iterator[PlacementProblem]:
    """The task as it is, then with ever more cores unpinned, but never all."""
    small, _ = problem.condensed()
    pools = {small.pool_of[node] for node in small.free}
    loads = {small.previous[n]: small.graph.nodes[n].load for n in sorted(small.pinned)}
    # A shared element grows with its chains, and takes on their links.
    grown = {small.previous[n] for n in small.pinned if not small.fits({n})}
    pools |= {small.pool_of[n] for n in small.pinned if small.previous[n] in grown}
    near = (small.previous[n] for n in sorted(small.pinned) if small.pool_of[n] in pools)
    emptiest = sorted(near, key=loads.__getitem__)
    yield problem
    last = problem.pinned
    for count in _WIDENINGS:
        loose = grown.union(emptiest[:count])
        pinned = frozenset(node for node in problem.pinned if problem.previous[node] not in loose)
        if pinned and pinned != last:
            yield replace(problem, pinned=(last := pinned))


def _or_much_better(found: Placement, anew: PlacementProblem, time_limit: TimeLimit) -> Placement:
    goal = found.crossing - WORTH_MOVING * sum(edge.mbps for edge in anew.graph.edges)
    if found.crossing and goal >= 0 and Partitions(anew, time_limit.part(0.1)).bound <= goal:
        with contextlib.suppress(NoRoom):
            if (better := place(anew, time_limit.part(0.5))).crossing <= goal:
                return better
    return found


def place_incrementally(problem: PlacementProblem, time_limit: TimeLimit) -> Placement:
    """Raises NoRoom, which then holds for the task with nothing pinned."""
    anew = replace(problem, pinned=frozenset())
    if not problem.pinned or (problem.budget is not None and anew.least_cores > problem.budget):
        return place(anew, time_limit)
    for attempt in _loosened(problem):
        with contextlib.suppress(NoRoom):
            share = 0.5 if attempt is problem else 0.1
            return _or_much_better(place(attempt, time_limit.part(share)), anew, time_limit)
    return place(anew, time_limit.part(0.6))
