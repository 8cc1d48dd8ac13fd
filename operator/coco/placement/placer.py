"""The placer's entry point: finds the placement with the least traffic between cores."""

import math
from typing import NamedTuple

from coco.placement import baselines
from coco.placement.cost_model import NoRoom
from coco.placement.problem import Core, PlacementProblem
from coco.placement.solver.partitioning import Partitions
from coco.placement.solver.search import Search, meets
from coco.placement.solver.time_limit import TimeLimit


class Placement(NamedTuple):
    """A solution, with a lower bound that says how far from the optimum it can be."""

    cores: list[Core]  # for each node
    crossing: float  # MB/s
    lower_bound: float

    @property
    def optimal(self) -> bool:
        return self.crossing == self.lower_bound


def _plural(count: int | None) -> str:
    return f"{count} core{'' if count == 1 else 's'}"


def _no_room(problem: PlacementProblem, proven: bool, enough: int | None) -> NoRoom:
    least = problem.least_cores
    if problem.budget is None:
        return NoRoom("an element and its links together need more than one core", proven)
    budget = f"the budget of {_plural(problem.budget)}"
    if least > problem.budget:
        text = f"at least {_plural(least)} are needed, over {budget} (proven)"
    elif proven:
        text, least = f"no placement fits {budget} (proven)", problem.budget + 1
    else:
        text = f"no placement within {budget} was found in the time allowed (not proven)"
    return NoRoom(f"{text}; {_plural(enough)} would do" if enough else text, proven, least, enough)


def _placement(problem: PlacementProblem, cores: list[Core], bound: float) -> Placement:
    crossing = problem.score(cores).crossing
    # The bound is rounded down, so that it remains a lower bound.
    rounded = bound * 1e6 // 1 / 1e6
    return Placement(cores, crossing, crossing if meets(crossing, bound) else rounded)


def place(problem: PlacementProblem, time_limit: TimeLimit) -> Placement:
    """Solves the problem, or raises NoRoom.

    The lower bound holds for placements that leave the pinned nodes where they are.
    """
    if not problem.graph.nodes:
        return Placement([], 0, 0)
    condensed, merged_index = problem.condensed()
    pinned_crossing = math.fsum(
        mbps
        for first, second, mbps, *_ in problem.graph.edges
        if first in problem.pinned
        and second in problem.pinned
        and merged_index[first] != merged_index[second]
    )
    search = Search(condensed, time_limit, pinned_crossing)
    search.run()
    if not search.best:
        raise _no_room(condensed, search.bound == math.inf, search.enough)
    cores = [search.best[1][index] for index in merged_index]
    return _placement(problem, cores, search.bound + pinned_crossing)


def place_by_baseline(
    problem: PlacementProblem, strategy: str, seed: int, time_limit: TimeLimit
) -> Placement:
    """Places by the "greedy" or the "random" strategy, or raises NoRoom."""
    cores = (
        baselines.greedy(problem) if strategy == "greedy" else baselines.at_random(problem, seed)
    )
    if cores is None:
        text = f"the {strategy} strategy finds no room in {_plural(problem.budget)}"
        proven = problem.budget is not None and problem.least_cores > problem.budget
        raise NoRoom(
            f"{text} ({'proven' if proven else 'not proven'})", proven, problem.least_cores
        )
    return _placement(problem, cores, Partitions(problem, time_limit).bound)
