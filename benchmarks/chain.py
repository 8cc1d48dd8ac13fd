"""Measures a classifier, NAT and logger on one core, without sockets and with many flows."""

from statistics import median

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
from testbed.cores import route

ROUNDS = 3


def on_one_core(generator, elements):
    return route(1, (generator, "b"), *((e, "b") for e in elements), (SINK, "b"))


def _speed(group):
    for size in SIZES:
        full, empty = zip(
            *(
                [
                    delivered_mpps(measure_rates(group, on_one_core(source(size), e)))
                    for e in (reference_chain(), [])
                ]
                for _ in range(ROUNDS)
            ),
            strict=True,
        )
        ratio = median(a / b for a, b in zip(full, empty, strict=True))
        yield result(f"{size} B", median(full), "Mpps", ">= 6" if size == 512 else None)
        yield result(f"{size} B, over an empty chain", ratio, "ratio", ">= 0.5")


def _many_flows(group):
    for size in SIZES:
        ratios = []
        for _ in range(ROUNDS):
            paths = (
                on_one_core(source(size, flows=n), reference_chain(2 * n)) for n in (10**4, 10**6)
            )
            few, many = (delivered_mpps(measure_rates(group, path, settle=3)) for path in paths)
            ratios.append(few / many)
        yield result(
            f"{size} B, cost of a million flows over 10,000", median(ratios), "ratio", "<= 2"
        )


def main():
    with pinned_cores() as group:
        write("chain", [*_speed(group), *_many_flows(group)])


if __name__ == "__main__":
    main()
