"""Finds the placement with the least crossing traffic, and says how sure that is."""

import math
from typing import NamedTuple

from coco.placement import baselines
from coco.placement.cost_model import NoRoom
from coco.placement.problem import Core, Task
from coco.placement.solver.partitioning import Partitions
from coco.placement.solver.search import Search, meets
from coco.placement.solver.time_limit import Effort


class Placement(NamedTuple):
    cores: list[Core]  # for each node
    crossing: float  # MB/s
    lower_bound: float

    @property
    def optimal(self) -> bool:
        return self.crossing == self.lower_bound


def _plural(count: int | None) -> str:
    return f"{count} core{'' if count == 1 else 's'}"


def _no_room(task: Task, proven: bool, enough: int | None) -> NoRoom:
    least = task.least_cores
    if task.budget is None:
        return NoRoom("an element does not fit a core beside its links", proven)
    budget = f"the budget of {_plural(task.budget)}"
    if least > task.budget:
        text = f"at least {_plural(least)} are needed, over {budget} (proven)"
    elif proven:
        text, least = f"no placement fits {budget} (proven)", task.budget + 1
    else:
        text = f"no placement within {budget} was found in the time allowed (not proven)"
    return NoRoom(f"{text}; {_plural(enough)} would do" if enough else text, proven, least, enough)


def _placement(task: Task, cores: list[Core], bound: float) -> Placement:
    crossing = task.score(cores).crossing
    # Rounded down, so that it stays a bound.
    return Placement(
        cores, crossing, crossing if meets(crossing, bound) else bound * 1e6 // 1 / 1e6
    )


def place(task: Task, effort: Effort) -> Placement:
    """Raises NoRoom. The bound is for placements that leave the pinned nodes where they are."""
    if not task.graph.nodes:
        return Placement([], 0, 0)
    small, went = task.condensed()
    settled = math.fsum(
        mbps
        for first, second, mbps, *_ in task.graph.edges
        if first in task.pinned and second in task.pinned and went[first] != went[second]
    )
    search = Search(small, effort, settled)
    search.run()
    if not search.best:
        raise _no_room(small, search.bound == math.inf, search.enough)
    return _placement(task, [search.best[1][place] for place in went], search.bound + settled)


def place_by_baseline(task: Task, strategy: str, seed: int, effort: Effort) -> Placement:
    """Raises NoRoom."""
    cores = baselines.greedy(task) if strategy == "greedy" else baselines.at_random(task, seed)
    if cores is None:
        text = f"the {strategy} strategy finds no room in {_plural(task.budget)}"
        proven = task.budget is not None and task.least_cores > task.budget
        raise NoRoom(f"{text} ({'proven' if proven else 'not proven'})", proven, task.least_cores)
    return _placement(task, cores, Partitions(task, effort).bound)
