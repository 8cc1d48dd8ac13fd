"""Places what has changed around what runs, and moves that only for a good reason."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from coco.placement.cost_model import NoRoom
from coco.placement.placer import Placement, place
from coco.placement.problem import Task
from coco.placement.solver.partitioning import Partitions
from coco.placement.solver.time_limit import Effort

# Running elements move if this much of the traffic of all hops then stops crossing cores.
WORTH_MOVING = 0.25
# How many of the emptiest cores are placed again, before all are.
_WIDENINGS = 0, 1, 2, 8, 32


def _loosened(task: Task) -> Iterator[Task]:
    """The task as it is, then with ever more cores unpinned, but never all."""
    small, _ = task.condensed()
    pools = {small.pool_of[node] for node in small.free}
    loads = {small.previous[n]: small.graph.nodes[n].load for n in sorted(small.pinned)}
    # A shared element grows with its chains, and takes on their links.
    grown = {small.previous[n] for n in small.pinned if not small.fits({n})}
    pools |= {small.pool_of[n] for n in small.pinned if small.previous[n] in grown}
    near = (small.previous[n] for n in sorted(small.pinned) if small.pool_of[n] in pools)
    emptiest = sorted(near, key=loads.__getitem__)
    yield task
    last = task.pinned
    for count in _WIDENINGS:
        loose = grown.union(emptiest[:count])
        pinned = frozenset(node for node in task.pinned if task.previous[node] not in loose)
        if pinned and pinned != last:
            yield replace(task, pinned=(last := pinned))


def _or_much_better(found: Placement, anew: Task, effort: Effort) -> Placement:
    goal = found.crossing - WORTH_MOVING * sum(edge.mbps for edge in anew.graph.edges)
    if found.crossing and goal >= 0 and Partitions(anew, effort.part(0.1)).bound <= goal:
        with contextlib.suppress(NoRoom):
            if (better := place(anew, effort.part(0.5))).crossing <= goal:
                return better
    return found


def place_gently(task: Task, effort: Effort) -> Placement:
    """Raises NoRoom, which then holds for the task with nothing pinned."""
    anew = replace(task, pinned=frozenset())
    if not task.pinned or (task.budget is not None and anew.least_cores > task.budget):
        return place(anew, effort)
    for attempt in _loosened(task):
        with contextlib.suppress(NoRoom):
            share = 0.5 if attempt is task else 0.1
            return _or_much_better(place(attempt, effort.part(share)), anew, effort)
    return place(anew, effort.part(0.6))
