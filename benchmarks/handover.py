"""Measures how long packets are held while a NAT and a logger move to another core."""

import time
from collections import Counter
from statistics import median

from benchmarks.support.pinned_cores import pinned_cores
from benchmarks.support.results import result, write
from benchmarks.support.traffic import NAT_ADDRESSES, SINK
from coco_elements.protocol.plan import EGRESS, ChainPlan, GeneratorPlan
from coco_elements.protocol.report import BINS_PER_OCTAVE
from testbed.cores import element, route, until

PPS, MOVES = 200_000, 20


def _latencies(group):
    return Counter(group.chains()["b"].stages[EGRESS].latencies)


def _moves(flows):
    source, most = GeneratorPlan(pps=PPS, flows=flows), flows * 5 // 4
    nat = element("nat", "nat", address=NAT_ADDRESSES, maxFlows=most)
    log = element("log", "logger", maxFlows=most)
    held, longest, seconds = [], [], []
    with pinned_cores() as group:

        def placed(epoch):
            core = "ab"[epoch % 2]
            return route(epoch, (source, "a"), (nat, core), (log, core), (SINK, "b"))

        group.run(old := placed(1))
        time.sleep(flows / PPS)
        for epoch in range(2, MOVES + 2):
            time.sleep(0.3)
            before, started = _latencies(group), time.monotonic()
            group.push(ChainPlan(name="c", route=(new := placed(epoch)), previous=old))
            until(lambda new=new: group.settled(new), pause=0.05)
            seconds.append(time.monotonic() - started)
            held.append(1000 * max(report.held_seconds for report in group.chains().values()))
            group.run(old := new)
            longest.append(2 ** ((max(_latencies(group) - before) + 1) / BINS_PER_OCTAVE) / 1000)
        packets_in, packets_out, _, _ = group.drain()
        moved = sum(r.stages["log"].events["flows_adopted"] for r in group.chains().values())
        group["a"].stop(kill=True)  # Nobody reads its records.
        group["b"].stop(kill=True)
    title = f"{flows:,} flows"
    yield result(f"{title}, flows in each move", moved / MOVES, "flows", f"== {flows}")
    yield result(f"{title}, time that a move takes, median", median(seconds), "s")
    yield result(f"{title}, held, median", median(held), "ms")
    yield result(f"{title}, held, most", max(held), "ms", "<= 20")
    yield result(f"{title}, longest delay in a move, median", median(longest), "ms")
    yield result(f"{title}, longest delay in any move", max(longest), "ms", "<= 20")
    yield result(f"{title}, lost", packets_in - packets_out, "packets", "== 0")


def main():
    write("handover", [found for flows in (10_000, 1_000_000) for found in _moves(flows)])


if __name__ == "__main__":
    main()
