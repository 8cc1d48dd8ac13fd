"""Measures how long packets are held while an element with 10,000 flows moves to another core."""

import time
from statistics import median

from benchmarks.support.pinned_cores import pinned_cores
from benchmarks.support.results import result, write
from coco_elements.protocol.plan import ChainPlan, GeneratorPlan
from testbed.cores import element, route, until

FLOWS, PPS, MOVES = 10_000, 200_000, 40


def main():
    source, log = GeneratorPlan(pps=PPS, flows=FLOWS), element("log", "logger")
    held = []
    with pinned_cores() as group:

        def placed(epoch):
            return route(epoch, (source, "a"), (log, "ab"[epoch % 2]), (GeneratorPlan(), "b"))

        group.run(old := placed(1))
        for epoch in range(2, MOVES + 2):
            time.sleep(0.3)
            group.push(ChainPlan(name="c", route=(new := placed(epoch)), previous=old))
            time.sleep(0.1)  # Polling for reports during the handover would delay packets.
            until(lambda new=new: group.settled(new))
            held.append(1000 * max(report.held_seconds for report in group.chains().values()))
            group.run(old := new)
        packets_in, packets_out, _, _ = group.drain()
        moved = sum(r.stages["log"].events["flows_adopted"] for r in group.chains().values())
    write(
        "handover",
        [
            result("flows in each move", moved / MOVES, "flows", f"== {FLOWS}"),
            result("held, median", median(held), "ms", "< 10"),
            result("held, most", max(held), "ms", "< 10"),
            result("lost", packets_in - packets_out, "packets", "== 0"),
        ],
    )


if __name__ == "__main__":
    main()
