"""The paper's processing graph: its nodes take CPU, and its edges (hops) carry traffic."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from typing import NamedTuple

from coco.api.units import Load
from coco.manifests.resolve import Chain, Pool, Step
from coco.placement.cost_model import CostModel, NoRoom, total
from coco.placement.splitting import FlowSlice, split
from coco_elements.protocol.plan import InterfacePlan


class Node(NamedTuple):
    """One replica of an element or a port."""

    instance: str  # see Chain.instance_name
    step: str  # its name in each of its chains
    pool: Pool
    load: float  # in cores
    slices: tuple[FlowSlice, ...]  # the traffic that it serves
    is_port: bool = False


class Edge(NamedTuple):
    """A hop between two nodes, which are given by their indices."""

    first: int
    second: int
    mbps: float
    link: float  # the CPU that each end needs if the hop crosses cores
    backward: bool = False  # packets from the ingress go from `second` to `first`
    pod_saving: float = 0  # how much less each end needs if the two cores are in one pod


@dataclass(frozen=True)
class Graph:
    """Nodes are ordered by the name of their chain, and then from ingress to egress."""

    nodes: tuple[Node, ...]
    edges: tuple[Edge, ...]

    @cached_property
    def neighbours(self) -> list[dict[int, Edge]]:
        found: list[dict[int, Edge]] = [{} for _ in self.nodes]
        for edge in self.edges:
            found[edge.first][edge.second] = found[edge.second][edge.first] = edge
        return found

    @cached_property
    def mean_hop(self) -> float:
        """The mean MB/s of a hop, never 0. The searches use it as their unit of traffic."""
        return sum(edge.mbps for edge in self.edges) / max(1, len(self.edges)) or 1

    def components(self) -> Iterator[list[int]]:
        """Yields the connected components, each in breadth-first order."""
        seen: set[int] = set()
        for first in range(len(self.nodes)):
            if first not in seen:
                seen.add(first)
                component = [first]
                for node in component:
                    component += [other for other in self.neighbours[node] if other not in seen]
                    seen.update(self.neighbours[node])
                yield component

    def cut(self, members: Collection[int]) -> list[Edge]:
        """Returns the hops that leave a core which holds exactly these nodes."""
        return [
            e for i in members for other, e in self.neighbours[i].items() if other not in members
        ]

    def load(self, members: Collection[int]) -> float:
        """Returns the CPU of a core which holds exactly these nodes, including its links."""
        return sum(self.nodes[i].load for i in members) + sum(e.link for e in self.cut(members))

    def with_local_links(self, local: Collection[Edge]) -> "Graph":
        """Returns the graph in which these hops cost what they do within a pod."""
        edges = (
            e._replace(link=e.link - e.pod_saving, pod_saving=0) if e in local else e
            for e in self.edges
        )
        return Graph(self.nodes, tuple(edges))

    def crossing(self, cores: Sequence[Hashable]) -> list[Edge]:
        """Returns the hops that cross cores, given the core of each node."""
        return [edge for edge in self.edges if cores[edge.first] != cores[edge.second]]


def _fraction(first: FlowSlice, second: FlowSlice, aligned: bool) -> float:
    """Returns the fraction of a chain's traffic that goes from one slice to a slice after it."""
    if not aligned:  # A port's replica is chosen by the Service, whatever the bucket.
        return 1 / first.of / second.of
    start = max(first.number / first.of, second.number / second.of)
    return min((first.number + 1) / first.of, (second.number + 1) / second.of) - start


def build(chains: Iterable[Chain], model: CostModel) -> Graph:
    """Builds the graph, and splits each stage that is too big for a core into replicas.

    It raises NoRoom for a stage that cannot be split far enough.
    """
    ordered = sorted(chains, key=lambda chain: chain.name)
    paths = [(c, [s for s in c.steps if model.charges_io or not s.is_port]) for c in ordered]
    users: dict[tuple[str, Pool], list[tuple[Chain, Step]]] = defaultdict(list)
    for chain, steps in paths:
        for step in steps:
            users[chain.instance_name(step), chain.pool].append((chain, step))
    nodes: list[Node] = []
    places: dict[tuple[str, str], list[tuple[int, FlowSlice]]] = defaultdict(list)
    for (instance, pool), uses in users.items():
        step = uses[0][1]
        loads = {chain.name: chain.load for chain, _ in uses}
        replicas = split(instance, step.cost, loads, 1 if step.is_port else 2, model)
        if len(replicas) > 1 and isinstance(step.work, InterfacePlan):
            raise NoRoom(f"{instance} needs more than a core, and an interface cannot be split")
        for slices in replicas:
            load = total(loads[flow_slice.chain].times(1 / flow_slice.of) for flow_slice in slices)
            for flow_slice in slices:
                places[flow_slice.chain, step.name].append((len(nodes), flow_slice))
            nodes.append(
                Node(instance, step.name, pool, step.cost.cores(load), slices, step.is_port)
            )
    traffic: dict[tuple[int, int], Load] = defaultdict(Load)
    backward = set()
    for chain, steps in paths:
        for before, after in pairwise(steps):
            ends = places[chain.name, before.name], places[chain.name, after.name]
            for (i, first), (j, second) in product(*ends):
                fraction = _fraction(first, second, not before.is_port and not after.is_port)
                if fraction > 1e-9:
                    pair = min(i, j), max(i, j)
                    traffic[pair] = traffic[pair].plus(chain.load.times(fraction))
                    backward |= {pair} if j < i else set()
    edges = []
    for pair, load in traffic.items():
        link = model.link(load)
        saving = link - model.local_link(load) if nodes[pair[0]].pool.cpus > 1 else 0
        edges.append(Edge(*pair, load.mbps, link, pair in backward, saving))
    return Graph(tuple(nodes), tuple(edges))
