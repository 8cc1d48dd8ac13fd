"""Measures how closely a core's scheduler follows the paper's rule, and how much CPU it takes."""

import time

from benchmarks.support.contention import five_to_one
from benchmarks.support.pinned_cores import pinned_cores
from benchmarks.support.results import result, write
from coco_elements.protocol.plan import ChainPlan, GeneratorPlan
from testbed.cores import element, route

CHAINS, SECONDS = 4, 5


def _cost(group):
    """Returns the scheduler's share of a saturated core that has 16 elements and 8 ports."""
    plans = []
    for number in range(CHAINS):
        kinds = "classifier", "logger", "analyzer", "alert"
        steps = [(element(f"{kind}{number}", kind), "b") for kind in kinds]
        path = route(1000 + number, (GeneratorPlan(pps=5e6), "b"), *steps, (GeneratorPlan(), "b"))
        plans.append(ChainPlan(name=f"full{number}", route=path))
    group.push(*plans)
    time.sleep(1)
    before = group["b"].report()
    time.sleep(SECONDS)
    after = group["b"].report()
    spent = after.scheduler_seconds - before.scheduler_seconds
    return spent / (after.cpu_seconds - before.cpu_seconds)


def main():
    with pinned_cores() as group:
        ratio, used, by_rule = five_to_one(group, SECONDS)
        cost = _cost(group)
    error = max(abs(share / wanted - 1) for share, wanted in zip(used, by_rule, strict=True))
    write(
        "scheduler",
        [
            result("cost of one element over the other's", ratio, "ratio"),
            result("deviation from the rule's share, most", error, "fraction", "<= 0.1"),
            result("scheduler's part of a saturated core", cost, "fraction", "< 0.02"),
        ],
    )


if __name__ == "__main__":
    main()
