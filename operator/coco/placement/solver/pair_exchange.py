"""The neighbourhood of the annealing: all splits of two cores' nodes between those cores.

Nodes move in clusters. A split is a number whose bit n gives the core of cluster n: 0 for the first
core and 1 for the second.
"""

import random
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from coco.placement.graph import Graph

Floats = NDArray[np.float64]
# Each cluster doubles the splits. At this many, evaluating them takes as long as clustering.
MAX_CLUSTERS = 9


@cache
def _separation_matrix(count: int) -> Floats:
    """Returns a matrix with a row for each pair of clusters and a column for each split.

    An entry is 1 if the split puts the two on different cores. Two extra clusters stand for the
    nodes that stay on the first and on the second core.
    """
    splits = np.arange(1 << count) | 2 << count
    sides = splits >> np.arange(count + 2)[:, None] & 1
    return (sides[:, None] ^ sides).reshape(-1, 1 << count).astype(np.float64)


def make_clusters(
    graph: Graph, nodes: list[int], cores: Sequence[int], rng: random.Random
) -> list[list[int]]:
    """Returns up to `MAX_CLUSTERS` clusters of nodes that may move.

    If there are more nodes than that, neighbours on one core are merged at random. If that is not
    enough, a random sample of the clusters is taken.
    """
    cluster_of = {node: [node] for node in nodes}
    if (count := len(nodes)) <= MAX_CLUSTERS:
        return list(cluster_of.values())
    hops = [
        (node, other)
        for node in nodes
        for other in graph.neighbours[node]
        if other > node and cores[other] == cores[node] and other in cluster_of
    ]
    rng.shuffle(hops)
    enough = MAX_CLUSTERS if rng.random() < 0.7 else rng.randint(MAX_CLUSTERS, count)
    for node, other in hops:
        if count <= enough:
            break
        if (small := cluster_of[node]) is not (large := cluster_of[other]):
            if len(small) > len(large):
                small, large = large, small
            large += small
            cluster_of.update(dict.fromkeys(small, large))
            count -= 1
    found = [cluster for node, cluster in cluster_of.items() if cluster[0] == node]
    return found if count <= MAX_CLUSTERS else rng.sample(found, MAX_CLUSTERS)


def evaluate_splits(
    graph: Graph, clusters: list[list[int]], cores: Sequence[int], first: int, second: int
) -> tuple[Floats, int]:
    """Returns what each split would change, and the number of the current split.

    The array has a column for each split. Its rows are the changes in the traffic between cores, in
    the first core's load and in the second core's load.
    """
    count = len(clusters)
    width = count + 2
    number_of = {node: n for n, cluster in enumerate(clusters) for node in cluster}
    rows: list[int] = []
    terms: list[float] = []
    current = 0
    for number, cluster in enumerate(clusters):
        current |= (cores[cluster[0]] == second) << number
        load = 0.0
        for node in cluster:
            load += graph.nodes[node].load
            for other, edge in graph.neighbours[node].items():
                if (neighbour := number_of.get(other)) is None:
                    if (core := cores[other]) != first and core != second:
                        load += edge.link
                        continue
                    neighbour = count + (core == second)
                if neighbour > number:
                    rows.append(number * width + neighbour)
                    terms += edge.mbps, edge.link, edge.link
        rows.append(number * width + count)
        terms += 0, -load, load
    found = np.array(terms).reshape(-1, 3).T @ _separation_matrix(count).take(rows, 0)
    return found - found[:, current, None], current


def cost_on_second_core(costs: Sequence[float]) -> Floats:
    """Returns, for each split, the total cost of the clusters that it puts on the second core."""
    count = len(costs)
    return np.asarray(costs @ _separation_matrix(count)[count : count * (count + 2) : count + 2])
