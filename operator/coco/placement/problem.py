"""The optimisation problem that the placer solves, and how its solutions are ranked.

A solution is a list with the core of each node of the graph.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from coco.manifests.resolve import Pool
from coco.placement.cost_model import SLACK
from coco.placement.graph import Edge, Graph

# An existing core is identified by its name, and one that a solution adds by a number.
Core = str | int


class Score(NamedTuple):
    """The quality of a solution. Lower is better, and earlier fields matter more."""

    crossing: float  # MB/s between cores
    cores: int
    moves: int  # nodes that leave their previous core
    port_crossings: int  # hops between a port and its element that cross cores


def members(cores: Sequence[Core]) -> dict[Core, set[int]]:
    """Returns the nodes on each core."""
    found: dict[Core, set[int]] = defaultdict(set)
    for node, core in enumerate(cores):
        found[core].add(node)
    return found


def _least_bins(loads: list[float], limit: float) -> int:
    """Returns Martello and Toth's lower bound for bin packing.

    Each load above half the limit needs a bin of its own, and only smaller loads can join it.
    """
    large = sorted(load for load in loads if load > limit / 2)
    small = sorted(load for load in loads if load <= limit / 2)
    free_space, rest, least = len(large) * limit - sum(large), sum(small), max(1, len(large))
    count = len(large)
    for load in small:
        while large and large[-1] + load > limit:
            free_space -= limit - large.pop()
        least = max(least, count + math.ceil((rest - free_space) / limit - 1e-9))
        rest -= load
    return least


@dataclass(frozen=True)
class PlacementProblem:
    """A graph to be placed on cores of one capacity, within a budget.

    A core is one CPU here. A pool whose pods have several CPUs uses up the budget a whole pod at a
    time.
    """

    graph: Graph
    capacity: float
    budget: int | None = None
    previous: Mapping[int, str] = field(default_factory=dict)  # where nodes are now
    pinned: frozenset[int] = frozenset()  # those of them that must stay

    @property
    def limit(self) -> float:
        return self.capacity + SLACK

    @cached_property
    def free(self) -> list[int]:
        """The nodes that are not pinned."""
        return [i for i in range(len(self.graph.nodes)) if i not in self.pinned]

    @cached_property
    def pools(self) -> list[Pool]:
        return list(dict.fromkeys(node.pool for node in self.graph.nodes))

    @cached_property
    def pool_of(self) -> list[int]:
        """For each node, the index of its pool in `pools`."""
        numbers = {pool: number for number, pool in enumerate(self.pools)}
        return [numbers[node.pool] for node in self.graph.nodes]

    @cached_property
    def least_by_pool(self) -> list[int]:
        """For each pool, a lower bound on the CPUs that it needs."""
        loads: list[list[float]] = [[] for _ in self.pools]
        for node, pool in zip(self.graph.nodes, self.pool_of, strict=True):
            loads[pool].append(node.load)
        held = Counter({self.previous[n]: self.pool_of[n] for n in self.pinned}.values())
        least = (max(_least_bins(each, self.limit), held[p]) for p, each in enumerate(loads))
        return [self.round_up_to_pods(pool, count) for pool, count in enumerate(least)]

    @property
    def least_cores(self) -> int:
        return sum(self.least_by_pool)

    def round_up_to_pods(self, pool: int, cores: int) -> int:
        """Returns the CPUs of the pods that are needed for this many cores."""
        return cores + -cores % self.pools[pool].cpus

    def cpus_by_pool(self, cores: Sequence[Core]) -> list[int]:
        counts = Counter(dict(zip(cores, self.pool_of, strict=True)).values())
        return [self.round_up_to_pods(pool, counts[pool]) for pool in range(len(self.pools))]

    def taken(self, cores: Sequence[Core]) -> int:
        """Returns the CPUs of the budget that a solution uses."""
        return sum(self.cpus_by_pool(cores))

    def fits(self, nodes: Collection[int]) -> bool:
        return self.graph.load(nodes) <= self.limit

    def has_no_overload(self, cores: Sequence[Core]) -> bool:
        return all(self.fits(group) for group in members(cores).values())

    def allows(self, cores: Sequence[Core]) -> bool:
        """Tells whether a solution is feasible: within the budget, and with no core overloaded."""
        within_budget = self.budget is None or self.taken(cores) <= self.budget
        return within_budget and self.has_no_overload(cores)

    def is_at_port(self, edge: Edge) -> bool:
        return self.graph.nodes[edge.first].is_port or self.graph.nodes[edge.second].is_port

    def score(self, cores: Sequence[Core]) -> Score:
        crossing = self.graph.crossing(cores)
        return Score(
            round(math.fsum(edge.mbps for edge in crossing), 6),
            self.taken(cores),
            sum(cores[node] != core for node, core in self.previous.items()),
            sum(map(self.is_at_port, crossing)),
        )

    def condensed(self) -> tuple["PlacementProblem", list[int]]:
        """Merges the pinned nodes of each core into one node, which makes the problem smaller.

        It returns that problem, and the index in it of each original node. Hops between pinned
        nodes are left out, and the cost of their links is added to the merged nodes.
        """
        if not self.pinned:
            return self, self.free
        places: dict[Core, int] = {}
        keys = (self.previous[i] if i in self.pinned else i for i in range(len(self.graph.nodes)))
        merged_index = [places.setdefault(key, len(places)) for key in keys]
        loads = [0.0] * len(places)
        for node, place in zip(self.graph.nodes, merged_index, strict=True):
            loads[place] += node.load
        hops: dict[tuple[int, int], tuple[float, float]] = {}
        for first, second, mbps, link, *_ in self.graph.edges:
            pair = merged_index[first], merged_index[second]
            ends = min(pair), max(pair)
            if first not in self.pinned or second not in self.pinned:
                before = hops.get(ends, (0, 0))
                hops[ends] = before[0] + mbps, before[1] + link
            elif ends[0] != ends[1]:
                loads[ends[0]] += link
                loads[ends[1]] += link
        kinds = dict(zip(merged_index, self.graph.nodes, strict=True))
        graph = Graph(
            tuple(kinds[place]._replace(load=load) for place, load in enumerate(loads)),
            tuple(Edge(*ends, *traffic) for ends, traffic in hops.items()),
        )
        previous = {merged_index[node]: core for node, core in self.previous.items()}
        pinned = frozenset(merged_index[node] for node in self.pinned)
        return replace(self, graph=graph, previous=previous, pinned=pinned), merged_index
