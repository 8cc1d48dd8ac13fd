"""Finds the placement with the least crossing traffic, and says how sure that is."""

import math
from typing import NamedTuple

from coco.placement import baselines, partition, programme
from coco.placement.model import NoRoom
from coco.placement.task import Core, Task

# In choices of a core for a node. Past the first, ties are left as the packing broke them; past
# the second, the paper's programme takes longer to build than it may run.
_TIE_BREAK_SIZE = 160
_PROGRAMME_SIZE = 5000


class Placement(NamedTuple):
    cores: list[Core]  # for each node
    crossing: float  # MB/s
    lower_bound: float

    @property
    def optimal(self) -> bool:
        return math.isclose(self.crossing, self.lower_bound, rel_tol=1e-9, abs_tol=1e-5)


def _plural(count: int | None) -> str:
    return f"{count} core{'' if count == 1 else 's'}"


def _no_room(task: Task, proven: bool) -> NoRoom:
    budget = f"the budget of {_plural(task.budget)}"
    if task.budget is not None and task.least_cores > task.budget:
        return NoRoom(f"at least {_plural(task.least_cores)} are needed, over {budget}")
    if proven:
        return NoRoom(f"no placement fits {budget}")
    return NoRoom(f"no placement within {budget} was found in the time allowed")


def _placement(task: Task, cores: list[Core], bound: float) -> Placement:
    found = Placement(cores, task.score(cores).crossing, bound)
    return found._replace(
        lower_bound=found.crossing if found.optimal else min(bound, found.crossing)
    )


def place(task: Task, seconds: float) -> Placement:
    """Raises NoRoom. `seconds` is the solver's time; building its models comes on top."""
    if task.budget is not None and task.least_cores > task.budget:
        raise _no_room(task, proven=True)
    if not task.graph.nodes:
        return Placement([], 0, 0)
    packed, outcome = partition.solve(task, seconds / 2)
    bound, seconds = max(0, outcome.bound), seconds - outcome.seconds
    found = [cores for cores in (packed, baselines.greedy(task)) if cores]

    def best() -> Placement | None:
        return _placement(task, min(found, key=task.score), bound) if found else None

    most = min(len(task.graph.nodes), task.budget or len(task.graph.nodes))
    so_far = best()
    settled = bound == math.inf or (so_far and so_far.optimal)
    if not settled and programme.size(task, most) <= _PROGRAMME_SIZE:
        cores, outcome = programme.Programme(task, most).least_crossing(seconds)
        bound, seconds = max(bound, outcome.bound), seconds - outcome.seconds
        found += [cores] if cores else []
    if not (so_far := best()):
        raise _no_room(task, proven=bound == math.inf)
    score = task.score(so_far.cores)
    improvable = score[1:] != (task.least_cores, 0, 0)
    if improvable and seconds > 0 and programme.size(task, score.cores) <= _TIE_BREAK_SIZE:
        cores = programme.Programme(task, score.cores).break_ties(score.crossing, seconds)
        found += [cores] if cores else []
    return best() or so_far


def place_by_baseline(task: Task, strategy: str, seed: int, seconds: float) -> Placement:
    """Raises NoRoom."""
    cores = baselines.greedy(task) if strategy == "greedy" else baselines.at_random(task, seed)
    if cores is None:
        raise NoRoom(f"the {strategy} strategy finds no room in {_plural(task.budget)}")
    bound = partition.solve(task, seconds)[1].bound if cores else 0
    return _placement(task, cores, max(0, bound))
