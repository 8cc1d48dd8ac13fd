"""Every way to deal the nodes of two cores between them, with its cost and both loads."""

import random
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from coco.placement.graph import Graph

Floats = NDArray[np.float64]
# The ways double with each piece. At this many, pricing them takes as long as finding the pieces.
PIECES = 9


@cache
def _apart(count: int) -> Floats:
    """A row for each pair of pieces, and a column for each way: 1 where it parts the two.

    Bit n of a way's number is the side of piece n. Two more pieces stay on side 0 and side 1.
    """
    ways = np.arange(1 << count) | 2 << count
    sides = ways >> np.arange(count + 2)[:, None] & 1
    return (sides[:, None] ^ sides).reshape(-1, 1 << count).astype(np.float64)


def pieces_of(
    graph: Graph, nodes: list[int], cores: Sequence[int], chance: random.Random
) -> list[list[int]]:
    """Of too many nodes, neighbours on one core are joined at random, and some stay put."""
    piece_of = {node: [node] for node in nodes}
    if (count := len(nodes)) <= PIECES:
        return list(piece_of.values())
    hops = [
        (node, other)
        for node in nodes
        for other in graph.neighbours[node]
        if other > node and cores[other] == cores[node] and other in piece_of
    ]
    chance.shuffle(hops)
    enough = PIECES if chance.random() < 0.7 else chance.randint(PIECES, count)
    for node, other in hops:
        if count <= enough:
            break
        if (small := piece_of[node]) is not (large := piece_of[other]):
            if len(small) > len(large):
                small, large = large, small
            large += small
            piece_of.update(dict.fromkeys(small, large))
            count -= 1
    found = [piece for node, piece in piece_of.items() if piece[0] == node]
    return found if count <= PIECES else chance.sample(found, PIECES)


def ways(
    graph: Graph, pieces: list[list[int]], cores: Sequence[int], first: int, second: int
) -> tuple[Floats, int]:
    """For each way: how the crossing traffic and the two loads would change. And today's way."""
    count = len(pieces)
    width, number_of = count + 2, {node: n for n, piece in enumerate(pieces) for node in piece}
    rows: list[int] = []
    terms: list[float] = []
    present = 0
    for number, piece in enumerate(pieces):
        present |= (cores[piece[0]] == second) << number
        load = 0.0
        for node in piece:
            load += graph.nodes[node].load
            for other, edge in graph.neighbours[node].items():
                if (beside := number_of.get(other)) is None:
                    if (core := cores[other]) != first and core != second:
                        load += edge.link
                        continue
                    beside = count + (core == second)
                if beside > number:
                    rows.append(number * width + beside)
                    terms += edge.mbps, edge.link, edge.link
        rows.append(number * width + count)
        terms += 0, -load, load
    found = np.array(terms).reshape(-1, 3).T @ _apart(count).take(rows, 0)
    return found - found[:, present, None], present


def by_side(costs: Sequence[float]) -> Floats:
    """For each way, the sum of these costs over the pieces that it puts on side 1."""
    count = len(costs)
    return np.asarray(costs @ _apart(count)[count : count * (count + 2) : count + 2])
