"""Compares a classifier, NAT and logger on one core with the same chain on three cores."""

import time
from collections import Counter

from benchmarks.support.pinned_cores import pinned_cores
from benchmarks.support.results import result, write
from benchmarks.support.traffic import (
    SINK,
    SIZES,
    delivered_mpps,
    measure_rates,
    reference_chain,
    source,
)
from coco.demo.results import median
from coco_elements.protocol.plan import EGRESS
from testbed.cores import route

# This is far below a core's capacity, so queueing does not add to the latency.
LIGHT_PPS = 100_000


def _measure(group, size, cores):
    def placed(traffic):
        steps = zip(reference_chain(), cores, strict=True)
        return route(1, (traffic, cores[0]), *steps, (SINK, cores[-1]))

    def latencies():
        return Counter(group.chains("c0")[cores[-1]].stages[EGRESS].latencies)

    rates = measure_rates(group, placed(source(size)))
    per_core = delivered_mpps(rates) / sum(rates[core].cpu for core in set(cores))
    measure_rates(group, placed(source(size, LIGHT_PPS)), seconds=0.1)
    before = latencies()
    time.sleep(2)
    return per_core, median(latencies() - before)


def main():
    results = []
    with pinned_cores("abc") as group:
        for size in SIZES:
            (one, quick), (three, slow) = (_measure(group, size, cores) for cores in ("bbb", "abc"))
            results += [
                result(f"{size} B, one core", one, "Mpps per busy core"),
                result(f"{size} B, three cores", three, "Mpps per busy core"),
                result(f"{size} B, one core over three", one / three, "ratio"),
                result(f"{size} B, one core, median latency", quick, "us"),
                result(f"{size} B, three cores, median latency", slow, "us"),
            ]
    write("consolidation", results)


if __name__ == "__main__":
    main()
