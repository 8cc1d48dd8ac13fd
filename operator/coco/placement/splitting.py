"""Splits an element that is too big for one core (paper, equation 4 and the text after it)."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from coco.api.profile import Cost
from coco.api.units import Load
from coco.placement.cost_model import CostModel, NoRoom, total
from coco_elements.protocol.plan import BUCKETS

# The knapsack works in whole numbers, and a core has this many units.
_GRID = 10_000


class FlowSlice(NamedTuple):
    """Slice `number` of a chain's flows, when they are divided into `of` equal slices."""

    chain: str
    number: int = 0
    of: int = 1


def _weight(cost: Cost, load: Load, links: int, model: CostModel) -> int:
    """Returns the units of a core that a load fills, found by bisection. The load must fit."""
    low, high = 0, _GRID
    while high - low > 1:
        middle = (low + high) // 2
        if model.fits_alone(cost, load.times(_GRID / middle), links):
            high = middle
        else:
            low = middle
    return high


def _knapsack(weights: Mapping[str, int]) -> list[str]:
    """Returns the chains that fill one core best, by subset-sum dynamic programming."""
    reachable = [1]  # after each chain, a bit for every sum that can be made
    for weight in weights.values():
        reachable.append((reachable[-1] | reachable[-1] << weight) & (2 << _GRID) - 1)
    rest, chosen = reachable[-1].bit_length() - 1, []
    for (chain, weight), without in reversed(list(zip(weights.items(), reachable, strict=False))):
        if not without >> rest & 1:
            chosen.append(chain)
            rest -= weight
    return chosen[::-1]


def split(
    instance: str, cost: Cost, loads: Mapping[str, Load], links: int, model: CostModel
) -> list[tuple[FlowSlice, ...]]:
    """Divides an element into replicas that each fit a core, and returns the slices of each.

    A chain that is too big by itself is divided by flow. The other chains stay whole, and are
    packed into replicas.
    """
    if model.fits_alone(cost, total(loads.values()), links):
        return [tuple(FlowSlice(chain) for chain in loads)]
    replicas: list[tuple[FlowSlice, ...]] = []
    weights = {}
    for chain, load in loads.items():
        counts = range(1, BUCKETS + 1)
        count = next((n for n in counts if model.fits_alone(cost, load.times(1 / n), links)), 0)
        if not count:
            need = math.ceil(cost.cores(load))
            raise NoRoom(
                f"{instance} needs {need} cores, and would not fit even as {BUCKETS} replicas"
            )
        if count > 1:
            replicas += [(FlowSlice(chain, number, count),) for number in range(count)]
        else:
            weights[chain] = _weight(cost, load, links, model)
    while weights:
        chosen = _knapsack(weights)
        # Weights add up exactly only if the cost is linear in the load.
        while not model.fits_alone(cost, total(loads[chain] for chain in chosen), links):
            chosen.pop()
        replicas.append(tuple(FlowSlice(chain) for chain in chosen))
        weights = {chain: weight for chain, weight in weights.items() if chain not in chosen}
    return replicas
