"""How long packets are held while an element and its 10,000 flows move to another core."""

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
    with pinned_cores() as rig:

        def placed(epoch):
            return route(epoch, (source, "a"), (log, "ab"[epoch % 2]), (GeneratorPlan(), "b"))

        rig.run(old := placed(1))
        for epoch in range(2, MOVES + 2):
            time.sleep(0.3)
            rig.push(ChainPlan(name="c", route=(new := placed(epoch)), previous=old))
            time.sleep(0.1)  # Asking for reports would itself hold packets up.
            until(lambda new=new: rig.settled(new))
            held.append(1000 * max(report.held_seconds for report in rig.chains().values()))
            rig.run(old := new)
        packets_in, packets_out, _, _ = rig.drain()
        moved = sum(r.stages["log"].events["flows_adopted"] for r in rig.chains().values())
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
