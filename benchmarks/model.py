"""Checks how well the cost model predicts a core's CPU use under real traffic. It needs root.

The cost of a port is fitted to a core without elements. With the elements' built-in costs, it must
then predict a core that runs a chain. The two take turns, so that a drift in the machine's speed
affects both alike.
"""

import os
import shutil
from collections import defaultdict

from benchmarks.support.results import result, write
from benchmarks.wire import applications, core_load, cores
from coco.api import costs
from coco.profiling.fit import Sample, fit

ROUNDS = 3


def _ratio(model, samples):
    predicted = sum(cost.cores(sample.load) for cost in model for sample in samples)
    return predicted / sum(sample.cpu for sample in samples)


def _results(kind):
    elements, one_port, chain = cores.elements(nat=True), [], defaultdict(list)
    for _ in range(ROUNDS):
        for _, _, rates in core_load.sweep(kind, []):
            one_port.append(Sample(core_load.served(rates), rates.cpu / 2))
        for traffic, load, rates in core_load.sweep(kind, elements):
            chain[traffic, load].append(Sample(core_load.served(rates), rates.cpu))
    port, r_squared = fit(one_port)
    for term, value in port.model_dump(by_alias=True, exclude_none=True).items():
        yield result(f"{kind} port {term}", value, "cores")
    yield result(f"{kind} port R²", r_squared, "fraction")
    model = [port, port, *(costs.ELEMENTS[element.type] for element in elements)]
    for (traffic, load), samples in chain.items():
        name, ratio = f"{kind}, {traffic} at {load:.0%}", _ratio(model, samples)
        yield result(f"{name}, predicted over measured use", ratio, "ratio")
        yield result(f"{name}, error", abs(ratio - 1), "fraction", "<= 0.2")


def main():
    missing = [program for program in applications.PROGRAMS if not shutil.which(program)]
    if missing := missing + ["root"] * bool(os.geteuid()):
        print(f"model: skipped, since it needs {', '.join(missing)}")
        return
    write("model", [found for kind in core_load.PORTS for found in _results(kind)])


if __name__ == "__main__":
    main()
