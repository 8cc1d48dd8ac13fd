"""Classifier, NAT and logger on one core, against a core for each."""

import time
from collections import Counter

from benchmarks.support.pinned_cores import pinned_cores
from benchmarks.support.results import result, write
from benchmarks.support.traffic import SINK, SIZES, delivered, source, three_functions, watch
from coco.demo.experiment import median
from coco_elements.protocol.plan import EGRESS
from testbed.cores import route

# Far from what any of the cores can carry, so that latency is not that of a queue.
LIGHT_PPS = 100_000


def _measure(rig, size, cores):
    def placed(traffic):
        steps = zip(three_functions(), cores, strict=True)
        return route(1, (traffic, cores[0]), *steps, (SINK, cores[-1]))

    def latencies():
        return Counter(rig.chains("c0")[cores[-1]].stages[EGRESS].latencies)

    rates = watch(rig, placed(source(size)))
    per_core = delivered(rates) / sum(rates[core].cpu for core in set(cores))
    watch(rig, placed(source(size, LIGHT_PPS)), seconds=0.1)
    before = latencies()
    time.sleep(2)
    return per_core, median(latencies() - before)


def main():
    results = []
    with pinned_cores("abc") as rig:
        for size in SIZES:
            (one, quick), (three, slow) = (_measure(rig, size, cores) for cores in ("bbb", "abc"))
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
