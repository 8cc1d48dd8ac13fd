"""Cuts the graph into connected groups that each fit a core, with the least traffic between them.

Every placement falls into such groups, so the best partition is a lower bound. If its groups can
be packed into the budget, it is also a placement that meets the bound.
"""

from collections import defaultdict
from typing import Any

import pulp

from coco.placement import highs
from coco.placement.model import SLACK
from coco.placement.packing import Packing
from coco.placement.task import Core, Task

Group = frozenset[int]
# An element that many small chains share is in more groups than can be listed.
_MAX_GROUPS = 60_000


def _groups(task: Task) -> list[Group] | None:
    graph = task.graph
    # The pinned nodes of one core start as one group, to which free nodes are added.
    cores: dict[str, set[int]] = defaultdict(set)
    for node in task.pinned:
        cores[task.previous[node]].add(node)
    block = {node: frozenset(nodes) for nodes in cores.values() for node in nodes}
    level = {block.get(node) or frozenset({node}) for node in range(len(graph.nodes))}
    found = set(level)
    while level:
        larger = set()
        for group in level:
            room = task.capacity + SLACK - sum(graph.nodes[node].load for node in group)
            for other in {other for node in group for other in graph.neighbours[node]} - group:
                if other not in task.pinned and graph.nodes[other].load <= room:
                    larger.add(group | {other})
            if len(found) + len(larger) > _MAX_GROUPS:
                return None
        level = larger - found
        found |= level
    return sorted((group for group in found if task.fits(group)), key=sorted)


def _pack(task: Task, groups: list[Group]) -> list[Core] | None:
    """First fit, largest first; a group goes back to a core that it comes from if it can."""
    packing = Packing(task)
    for group in groups:
        if (pinned := group & task.pinned) and group != pinned:
            packing.put(group - pinned, task.previous[min(pinned)])
    for group in sorted((g for g in groups if not g & task.pinned), key=task.graph.load)[::-1]:
        cores = list(packing.with_room(group))
        before = {task.previous.get(node) for node in group}
        cores.sort(key=lambda core: core not in before)
        if (core := cores[0] if cores else packing.new_core(group)) is None:
            return None
        packing.put(group, core)
    return packing.result()


def solve(task: Task, seconds: float) -> tuple[list[Core] | None, highs.Outcome]:
    """A placement if the groups pack, and the bound on the crossing traffic either way."""
    if (groups := _groups(task)) is None:
        return None, highs.Outcome(False, False, 0, 0)
    programme = pulp.LpProblem("partition")
    chosen = [programme.add_variable(f"g{i}", cat="Binary") for i in range(len(groups))]
    covers: list[list[Any]] = [[] for _ in task.graph.nodes]
    for group, variable in zip(groups, chosen, strict=True):
        for node in group:
            covers[node].append(variable)
    if not all(covers):
        return None, highs.Outcome(False, True, float("inf"), 0)
    for variables in covers:
        programme += pulp.lpSum(variables) == 1
    # Each crossing hop is seen from both of its groups.
    costs = [sum(edge.mbps for edge in task.graph.cut(group)) / 2 for group in groups]
    objective = pulp.lpSum(cost * variable for cost, variable in zip(costs, chosen, strict=True))
    outcome = highs.minimise(programme, objective, seconds)
    if not outcome.solved:
        return None, outcome
    best = [group for group, variable in zip(groups, chosen, strict=True) if variable.value() > 0.5]
    return _pack(task, best), outcome
