"""Finds the cores that exchange the most traffic, which should share a pod or a node."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise

from coco.placement.assignment import Assignment
from coco.placement.problem import Core, PlacementProblem
from coco_elements.protocol.plan import BUCKETS, Share, pod_of


def between_cores(
    problem: PlacementProblem, cores: Sequence[Core]
) -> dict[Core, dict[Core, float]]:
    """Returns the MB/s that each core exchanges with each other core."""
    found: dict[Core, dict[Core, float]] = {core: defaultdict(float) for core in cores}
    for edge in problem.graph.crossing(cores):
        found[cores[edge.first]][cores[edge.second]] += edge.mbps
        found[cores[edge.second]][cores[edge.first]] += edge.mbps
    return found


def pods(problem: PlacementProblem, cores: Sequence[Core]) -> list[list[Core]]:
    """Groups cores into pods of several CPUs.

    Each pod starts from the core with the busiest link that is left, and is filled with the cores
    that exchange the most traffic with it.
    """
    traffic, pool_of = between_cores(problem, cores), dict(zip(cores, problem.pool_of, strict=True))
    left = dict.fromkeys(sorted(traffic, key=lambda core: -max(traffic[core].values(), default=0)))
    found = []
    while left:
        del left[first := next(iter(left))]
        pod = [first]
        for _ in range(problem.pools[pool_of[first]].cpus - 1):
            if same_pool := [core for core in left if pool_of[core] == pool_of[first]]:
                pod.append(max(same_pool, key=lambda c: sum(traffic[c].get(o, 0) for o in pod)))
                del left[pod[-1]]
        found.append(pod)
    order = {core: number for number, core in enumerate(traffic)}
    return sorted(found, key=lambda pod: min(map(order.__getitem__, pod)))


def pod_of_each_node(problem: PlacementProblem, cores: Sequence[Core]) -> list[int]:
    numbers = {core: number for number, pod in enumerate(pods(problem, cores)) for core in pod}
    return [numbers[core] for core in cores]


def _pods_by_bucket(shares: Sequence[Share]) -> list[str]:
    return [pod for share in shares for pod in [pod_of(share.core)] * share.buckets]


def peers(pod: str, chains: Iterable[Assignment]) -> list[tuple[str, float]]:
    """Returns the pods that this pod has links to, busiest first, with their declared MB/s."""
    found: dict[str, float] = defaultdict(float)
    for placed in chains:
        steps = (_pods_by_bucket(placed.shares[step.name]) for step in placed.chain.steps)
        for before, after in pairwise(steps):
            for ends, buckets in Counter(zip(before, after, strict=True)).items():
                if ends.count(pod) == 1:
                    found[ends[ends[0] == pod]] += placed.chain.load.mbps * buckets / BUCKETS
    return sorted(found.items(), key=lambda pair: (-pair[1], pair[0]))
