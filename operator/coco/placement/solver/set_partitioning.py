"""Partitions any connected component of the graph, as a set partitioning problem for HiGHS.

All connected groups that fit a core are enumerated, and the program chooses groups that cover each
node exactly once. A hub is a node that is in too many groups to enumerate. It gets a core instead,
and each node near it has a variable for joining that core.
"""

import heapq
from collections import defaultdict
from itertools import count
from typing import Any

import pulp

from coco.placement.problem import PlacementProblem
from coco.placement.solver.time_limit import TimeLimit

Group = frozenset[int]
_GROUPS_PER_NODE = 60
_MOST_VARIABLES = 60_000


def _enumerate_groups(problem: PlacementProblem, nodes: set[int]) -> list[Group] | None:
    """Returns all connected groups of these nodes that fit a core, or None if too many do."""
    graph, most = problem.graph, min(_GROUPS_PER_NODE * len(nodes), _MOST_VARIABLES)
    level = {frozenset({node}) for node in nodes}
    found = set(level)
    while level:
        larger = set()
        for group in level:
            free_space = problem.limit - sum(graph.nodes[node].load for node in group)
            around = {other for node in group for other in graph.neighbours[node]} & nodes
            larger |= {group | {n} for n in around - group if graph.nodes[n].load <= free_space}
            if len(found) + len(larger) > most:
                return None
        found |= (level := larger)
    return sorted((group for group in found if problem.fits(group)), key=sorted)


def _hubs_and_groups(
    problem: PlacementProblem, component: list[int], time_limit: TimeLimit
) -> tuple[list[int], list[Group]]:
    """Makes hubs of the nodes of highest degree, until the groups of the rest can be enumerated.

    When time runs out, every node becomes a hub.
    """
    hubs = sorted(problem.pinned.intersection(component))
    rest = sorted(
        set(component) - problem.pinned, key=lambda n: (-len(problem.graph.neighbours[n]), n)
    )
    taken = 0
    while (groups := _enumerate_groups(problem, set(rest[taken:]))) is None:
        taken += 1 + taken // 4 if time_limit.left else len(rest)
    return hubs + rest[:taken], groups


def _within_reach(problem: PlacementProblem, hub: int, excluded: set[int]) -> list[int]:
    """Returns the nodes that fit a core along with the hub and a path to it (Dijkstra)."""
    nodes, found = problem.graph.nodes, set()
    queue = [(nodes[hub].load, hub)]
    while queue and queue[0][0] <= problem.limit:
        load, node = heapq.heappop(queue)
        if node not in found:
            found.add(node)
            for other in problem.graph.neighbours[node].keys() - excluded - found:
                heapq.heappush(queue, (load + nodes[other].load, other))
    return sorted(found)


def partition(
    problem: PlacementProblem, component: list[int], time_limit: TimeLimit
) -> tuple[list[set[int]] | None, float]:
    """Returns the groups, if any were found in time, and a lower bound on the traffic cut."""
    graph, program, numbers = problem.graph, pulp.LpProblem("partition"), count()
    places: dict[int, list[Any]] = defaultdict(list)
    choices: list[tuple[Any, int, Group]] = []  # a variable, a core, and what it puts there
    kept = []  # the traffic that stays within groups

    def variable(kind: str) -> Any:
        return program.add_variable(f"v{next(numbers):06}", 0, 1, kind)

    def choose(core: int, group: Group) -> Any:
        choices.append((chosen := variable("Binary"), core, group))
        for node in group:
            places[node].append(chosen)
        return chosen

    hubs, groups = _hubs_and_groups(problem, component, time_limit)
    for number, group in enumerate(groups):
        inner = (e for n in group for o, e in graph.neighbours[n].items() if o > n and o in group)
        kept.append((choose(-1 - number, group), sum(edge.mbps for edge in inner)))
    for rank, hub in enumerate(hubs):
        if len(choices) > _MOST_VARIABLES or not time_limit.left:
            return None, 0
        # This breaks symmetry: hubs that share a core use the core of the earliest one.
        reach = _within_reach(problem, hub, {*hubs[:rank], *problem.pinned})
        on = {node: choose(hub, frozenset({node})) for node in reach}
        load = []
        for node, here in on.items():
            program += here <= on[hub]
            load.append(graph.load({node}) * here)
            for other, edge in graph.neighbours[node].items():
                if other > node and other in on:
                    both = variable("Continuous")
                    program += both <= here
                    program += both <= on[other]
                    kept.append((both, edge.mbps))
                    load.append(-2 * edge.link * both)
        if on:
            program += pulp.lpSum(load) <= problem.limit * on[hub]
    if not all(places[node] for node in component):
        return None, float("inf")
    for node in component:
        program += pulp.lpSum(places[node]) == 1
    traffic = sum(edge.mbps for node in component for edge in graph.neighbours[node].values()) / 2
    whole = program.add_variable("whole", 1, 1)  # PuLP would leave a constant out of the bound.
    saved = pulp.lpSum([mbps * chosen for chosen, mbps in kept])
    outcome = time_limit.minimise(program, traffic * whole - saved)
    if not outcome.solved:
        return None, outcome.bound
    cores: dict[int, set[int]] = defaultdict(set)
    for chosen, core, group in choices:
        if chosen.value() > 0.5:
            cores[core] |= group
    return list(cores.values()), outcome.bound
