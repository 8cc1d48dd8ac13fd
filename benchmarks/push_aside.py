"""Repeats the paper's push-aside experiment, by running `coco demo` several times."""

import math
from statistics import median

from benchmarks.support.command import coco
from benchmarks.support.results import result, write

RUNS = 5


def main():
    runs = [coco("demo") for _ in range(RUNS)]
    ours, theirs = ([run[policy] for run in runs] for policy in ("coco", "scale-out"))
    ratios = [a["latencyP50Us"] / b["latencyP50Us"] for a, b in zip(ours, theirs, strict=True)]
    reliefs = [trial["reliefMs"] for trial in ours]
    rerouted = [trial["reroutedMs"] or math.inf for trial in ours]
    write(
        "push_aside",
        [
            result("cores, most", max(t["cores"] for t in ours), "cores", "== 2"),
            result(
                "cores under scale-out, least", min(t["cores"] for t in theirs), "cores", "== 3"
            ),
            result("latency over scale-out's, median", median(ratios), "ratio", "<= 0.55"),
            result("latency over scale-out's, least", min(ratios), "ratio"),
            result("latency over scale-out's, most", max(ratios), "ratio"),
            result("latency, median", median(t["latencyP50Us"] for t in ours), "us"),
            result("latency under scale-out", median(t["latencyP50Us"] for t in theirs), "us"),
            result("time to the new route, median", median(rerouted), "ms", "<= 100"),
            result("time to the new route, most", max(rerouted), "ms"),
            result("relief, most", None if None in reliefs else max(reliefs), "ms", "<= 1000"),
            result("lost", sum(t["lost"] for t in ours), "packets", "== 0"),
            result("reordered", sum(t["reordered"] for t in ours), "packets", "== 0"),
            result("sent", sum(t["packets"] for t in ours), "packets"),
            result("size of a core", runs[0]["coreCapacity"], "CPUs"),
        ],
    )


if __name__ == "__main__":
    main()
