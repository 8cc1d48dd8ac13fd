"""Classifier, NAT and logger in memory: on one core, with many flows, and with a core each."""

from statistics import median

from benchmarks.support.pinned_cores import pinned_cores
from benchmarks.support.results import result, write
from benchmarks.support.traffic import SINK, SIZES, delivered, source, three_functions, watch
from testbed.cores import route

ROUNDS = 3


def on_one_core(generator, elements):
    return route(1, (generator, "b"), *((e, "b") for e in elements), (SINK, "b"))


def _speed(rig):
    for size in SIZES:
        full, empty = zip(
            *(
                [
                    delivered(watch(rig, on_one_core(source(size), e)))
                    for e in (three_functions(), [])
                ]
                for _ in range(ROUNDS)
            ),
            strict=True,
        )
        ratio = median(a / b for a, b in zip(full, empty, strict=True))
        yield result(f"{size} B", median(full), "Mpps", ">= 5" if size == 512 else None)
        yield result(f"{size} B, over an empty chain", ratio, "ratio", ">= 0.3334")


def _many_flows(rig):
    for size in SIZES:
        ratios = []
        for _ in range(ROUNDS):
            paths = (
                on_one_core(source(size, flows=n), three_functions(2 * n)) for n in (10**4, 10**6)
            )
            few, many = (delivered(watch(rig, path, settle=3)) for path in paths)
            ratios.append(few / many)
        yield result(
            f"{size} B, cost of a million flows over 10,000", median(ratios), "ratio", "<= 2"
        )


def main():
    with pinned_cores() as rig:
        write("chain", [*_speed(rig), *_many_flows(rig)])


if __name__ == "__main__":
    main()
