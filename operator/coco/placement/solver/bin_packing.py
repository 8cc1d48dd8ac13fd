"""Packs groups of nodes onto cores, and names the cores so that the fewest nodes move."""

from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Sequence

from coco.placement.problem import Core, PlacementProblem


def best_fit(
    problem: PlacementProblem, groups: list[set[int]], most: Sequence[int] | None = None
) -> list[Core]:
    """Best-fit decreasing: takes the largest group first, and puts it on the fullest core it fits.

    `most` limits the cores of each pool. A group that then fits nowhere overloads the emptiest.
    """
    cores: list[Core] = [0] * len(problem.graph.nodes)
    free_space: list[list[tuple[float, int]]] = [[] for _ in problem.pools]
    sized = [
        (not group & problem.pinned, -problem.graph.load(group), min(group)) for group in groups
    ]
    for number in sorted(range(len(groups)), key=sized.__getitem__):
        free, load, pool = sized[number][0], -sized[number][1], problem.pool_of[sized[number][2]]
        open_cores = free_space[pool]
        at = bisect_left(open_cores, (load, 0))
        if not free or (at == len(open_cores) and (most is None or at < most[pool])):
            space, core = problem.limit, number
        else:
            space, core = open_cores.pop(min(at, len(open_cores) - 1))
        insort(open_cores, (space - load, core))
        for node in groups[number]:
            cores[node] = core
    return cores


def fit_to_budget(
    problem: PlacementProblem, groups: list[set[int]], budget: int | None
) -> list[Core]:
    """Packs into the budget even if that overloads cores, as a start for the annealing.

    Cores are taken first from the pool that is furthest above its lower bound.
    """
    most, least = problem.cpus_by_pool(best_fit(problem, groups)), problem.least_by_pool
    while budget is not None and sum(most) > budget and most != least:
        pool = max(range(len(most)), key=lambda pool: most[pool] / least[pool])
        most[pool] = max(least[pool], most[pool] - problem.pools[pool].cpus)
    return best_fit(problem, groups, most)


def name_cores(problem: PlacementProblem, cores: Sequence[Core]) -> list[Core]:
    """Names each core after the one that most of its nodes come from, and numbers the others."""
    votes = Counter((cores[node], name) for node, name in sorted(problem.previous.items()))
    names: dict[Core, Core] = {cores[node]: problem.previous[node] for node in problem.pinned}
    taken = set(names.values())
    for (core, name), _ in votes.most_common():
        if core not in names and name not in taken:
            names[core] = name
            taken.add(name)
    return [names.setdefault(core, len(names)) for core in cores]
