"""Places new and changed chains around the running ones, and moves those only when it must.

They are also moved when a fresh placement is much better.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from coco.placement.cost_model import NoRoom
from coco.placement.placer import Placement, place
from coco.placement.problem import PlacementProblem
from coco.placement.solver.partitioning import Partitions
from coco.placement.solver.time_limit import TimeLimit

# Running elements are moved if that takes this fraction of all hops' traffic off the links.
WORTH_MOVING = 0.25
# The numbers of emptiest cores that are unpinned in turn, before everything is placed afresh.
_UNPIN_COUNTS = 0, 1, 2, 8, 32


def _relaxations(problem: PlacementProblem) -> Iterator[PlacementProblem]:
    """Yields the problem itself, and then versions with more and more cores unpinned, never all."""
    condensed, _ = problem.condensed()
    pools = {condensed.pool_of[node] for node in condensed.free}
    loads = {condensed.previous[n]: condensed.graph.nodes[n].load for n in sorted(condensed.pinned)}
    # A shared element can outgrow its core, since each new chain adds load and links to it.
    grown = {condensed.previous[n] for n in condensed.pinned if not condensed.fits({n})}
    pools |= {condensed.pool_of[n] for n in condensed.pinned if condensed.previous[n] in grown}
    candidates = (
        condensed.previous[n] for n in sorted(condensed.pinned) if condensed.pool_of[n] in pools
    )
    emptiest = sorted(candidates, key=loads.__getitem__)
    yield problem
    last = problem.pinned
    for count in _UNPIN_COUNTS:
        released = grown.union(emptiest[:count])
        pinned = frozenset(
            node for node in problem.pinned if problem.previous[node] not in released
        )
        if pinned and pinned != last:
            yield replace(problem, pinned=(last := pinned))


def _replace_if_much_better(
    found: Placement, unpinned: PlacementProblem, time_limit: TimeLimit
) -> Placement:
    """Returns a placement from scratch if that gains `WORTH_MOVING`, and otherwise `found`."""
    goal = found.crossing - WORTH_MOVING * sum(edge.mbps for edge in unpinned.graph.edges)
    if found.crossing and goal >= 0 and Partitions(unpinned, time_limit.portion(0.1)).bound <= goal:
        with contextlib.suppress(NoRoom):
            if (better := place(unpinned, time_limit.portion(0.5))).crossing <= goal:
                return better
    return found


def place_incrementally(problem: PlacementProblem, time_limit: TimeLimit) -> Placement:
    """Places the free nodes, and unpins as few others as it can.

    It raises NoRoom only after it has also tried with nothing pinned.
    """
    unpinned = replace(problem, pinned=frozenset())
    if not problem.pinned or (problem.budget is not None and unpinned.least_cores > problem.budget):
        return place(unpinned, time_limit)
    for attempt in _relaxations(problem):
        with contextlib.suppress(NoRoom):
            share = 0.5 if attempt is problem else 0.1
            found = place(attempt, time_limit.portion(share))
            return _replace_if_much_better(found, unpinned, time_limit)
    return place(unpinned, time_limit.portion(0.6))
