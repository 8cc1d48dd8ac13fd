"""Measures the built-in costs of elements and links, by the method of `coco profile`.

Those of the ports that use sockets come from the `model` benchmark.
"""

import json
import tempfile
from pathlib import Path

from benchmarks.support.command import coco
from benchmarks.support.pinned_cores import pinned_cores
from benchmarks.support.results import result, write
from benchmarks.support.traffic import (
    SINK,
    SIZES,
    delivered_mpps,
    measure_rates,
    source,
    typical_configs,
)
from coco.api.units import Load
from coco.profiling.fit import Sample, fit
from coco.profiling.measure import FRACTIONS, in_bursts
from testbed.cores import route


def _elements():
    for kind, config in typical_configs().items():
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder, "config.json")).write_text(json.dumps(config))
            profile = coco("profile", kind, "--config", file, "--seconds=0.5")
        r_squared = float(profile["metadata"]["annotations"]["coco-sfc.io/r-squared"])
        yield kind, profile["spec"]["cpu"], r_squared


def _generator(group, traffic):
    rates = measure_rates(group, route(1, (traffic, "b"), (SINK, "b")), seconds=0.5, settle=0.3)
    return delivered_mpps(rates), rates["b"].cpu / 2


def _link(group, traffic):
    """Each end costs half of what two cores need more than one does."""
    rates = measure_rates(group, route(1, (traffic, "a"), (SINK, "b")), seconds=0.5, settle=0.3)
    mpps, (alone, each_port) = delivered_mpps(rates), _generator(group, traffic)
    return mpps, sum(core.cpu for core in rates.values()) / 2 - each_port * mpps / alone


def _generator_and_links():
    methods = (
        ("generator", _generator, ()),
        ("link", _link, ["--tcp-links"]),
        ("local link", _link, ()),
    )
    for name, measure, flags in methods:
        samples = []
        with pinned_cores(flags=flags) as group:
            for size in SIZES:
                most, _ = measure(group, source(size))
                for fraction in FRACTIONS:
                    mpps, cpu = measure(group, in_bursts(source(size), fraction * most * 1e6))
                    samples.append(Sample(Load(mpps * size, mpps), cpu))
        cost, r_squared = fit(samples)
        yield name, cost.model_dump(by_alias=True, exclude_none=True), r_squared


def main():
    results = []
    for name, cost, r_squared in (*_elements(), *_generator_and_links()):
        results += [result(f"{name} {term}", value, "cores") for term, value in cost.items()]
        results.append(result(f"{name} R²", r_squared, "fraction"))
    write("costs", results)


if __name__ == "__main__":
    main()
