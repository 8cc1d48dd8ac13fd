"""Generates realistic placement problems of any size from a seed."""

import math
import random

from coco.placement import graph
from coco.placement.cost_model import PAPER
from coco.placement.problem import PlacementProblem
from testbed.manifests import chain, element, profile, requests

SLOPES = {"light": 0.0013, "medium": 0.0021, "classifier": 0.0042, "heavy": 0.0068}
PROFILES = [profile(name, slope, base=0.00048) for name, slope in SLOPES.items()]


def _manifests(paths, rates, kinds):
    users = {}
    for path in paths:
        for number in path:
            users[number] = users.get(number, 0) + 1
    return [
        chain(
            f"c{i}",
            *(element(f"e{n}", kinds[n], shared=users[n] > 1) for n in path),
            throughput=f"{rate}MB/s",
        )
        for i, (path, rate) in enumerate(zip(paths, rates, strict=True))
    ]


def fleet(elements, seed):
    """Returns chains of 3 to 8 elements at 10 to 70 MB/s. A third share the end of another."""
    rng, paths, rates, carried = random.Random(seed), [], [], {}
    kinds = [rng.choice(list(SLOPES)) for _ in range(elements)]
    while (first := len(carried)) < elements:
        path = list(range(first, min(elements, first + rng.randint(3, 8))))
        rate = round(rng.uniform(10, 70), 1)
        if paths and rng.random() < 1 / 3:
            tail = rng.choice(paths)[-rng.randint(1, 2) :]
            if all((carried[n] + rate) * SLOPES[kinds[n]] < 0.95 for n in tail):
                path += tail
        for number in path:
            carried[number] = carried.get(number, 0) + rate
        paths.append(path)
        rates.append(rate)
    return _manifests(paths, rates, kinds)


def hub(elements, seed, both_ends=False):
    """Returns small chains that share their last element, and with `both_ends` their first too."""
    rng, paths, first = random.Random(seed), [], 1 + both_ends
    kinds = ["light"] * first + [rng.choice(list(SLOPES)) for _ in range(elements - first)]
    while first < elements:
        own = range(first, min(elements, first + rng.randint(2, 4)))
        paths.append([*[1] * both_ends, *own, 0])
        first += len(own)
    return _manifests(paths, [round(rng.uniform(1, 9), 1) for _ in paths], kinds)


def chains_of(manifests):
    return [request.chain for request in requests(*PROFILES, *manifests).values()]


def problem(manifests, fill, model=PAPER):
    """Returns the problem with a budget that the elements fill to at most the fraction `fill`."""
    processing = graph.build(chains_of(manifests), model)
    load = sum(node.load for node in processing.nodes)
    return PlacementProblem(processing, model.capacity, math.ceil(load / model.capacity / fill))
