"""The two placements that the paper compares itself with (section V-C)."""

import random

from coco.placement.packing import Packing
from coco.placement.problem import Core, PlacementProblem


def greedy(problem: PlacementProblem) -> list[Core] | None:
    """Chain by chain, each element onto the core of the one before, else the first with room."""
    packing, last = Packing(problem), None
    for node in problem.free:
        cores = list(packing.with_room({node}))
        last = last if last in cores else cores[0] if cores else packing.new_core({node})
        if last is None:
            return None
        packing.put({node}, last)
    return packing.result()


def at_random(problem: PlacementProblem, seed: int) -> list[Core] | None:
    """Each element onto any core of the budget that has room."""
    packing, chance = Packing(problem), random.Random(seed)
    for node in problem.free:
        cores: list[Core | None] = [*packing.with_room({node})]
        # Without a budget there is always one more core.
        empty = 1 if packing.spare_cores is None else packing.spare_cores
        if len(cores) + empty <= 0:
            return None
        pick = chance.randrange(len(cores) + empty)
        core = cores[pick] if pick < len(cores) else packing.new_core({node})
        assert core is not None
        packing.put({node}, core)
    return packing.result()
