"""A placement problem, and how its solutions are ranked."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from coco.api.resolve import Pool
from coco.placement.graph import Graph
from coco.placement.model import SLACK

# A core that exists has a name; one that a solution opens has a number.
Core = str | int


class Score(NamedTuple):
    """Less is better, in this order."""

    crossing: float
    cores: int
    moves: int
    stray_ports: int  # hops between a port and its element that cross cores


def members(cores: Sequence[Core]) -> dict[Core, set[int]]:
    found: dict[Core, set[int]] = defaultdict(set)
    for node, core in enumerate(cores):
        found[core].add(node)
    return found


@dataclass(frozen=True)
class Task:
    graph: Graph
    capacity: float
    budget: int | None = None
    previous: Mapping[int, str] = field(default_factory=dict)  # where nodes are now
    pinned: frozenset[int] = frozenset()  # those of them that must stay

    @cached_property
    def free(self) -> list[int]:
        return [i for i in range(len(self.graph.nodes)) if i not in self.pinned]

    @cached_property
    def least_cores(self) -> int:
        loads: dict[Pool, float] = defaultdict(float)
        for node in self.graph.nodes:
            loads[node.pool] += node.load
        return sum(max(1, math.ceil(load / (self.capacity + SLACK))) for load in loads.values())

    def fits(self, nodes: set[int] | frozenset[int]) -> bool:
        return self.graph.load(nodes) <= self.capacity + SLACK

    def allows(self, cores: Sequence[Core]) -> bool:
        groups = members(cores).values()
        within_budget = self.budget is None or len(groups) <= self.budget
        return within_budget and all(self.fits(group) for group in groups)

    def score(self, cores: Sequence[Core]) -> Score:
        nodes, crossing = self.graph.nodes, self.graph.crossing(cores)
        return Score(
            round(math.fsum(edge.mbps for edge in crossing), 6),
            len(set(cores)),
            sum(cores[node] != core for node, core in self.previous.items()),
            sum(nodes[edge.first].is_port or nodes[edge.second].is_port for edge in crossing),
        )
