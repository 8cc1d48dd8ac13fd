"""How well profiles that were measured one by one predict the use of a core that has them all."""

import asyncio
import json

from benchmarks.chain import on_one_core
from benchmarks.results import result, write
from benchmarks.rig import pinned_rig
from benchmarks.traffic import SIZES, delivered, source, three_functions, typical_configs, watch
from coco.api.units import Load
from coco.profiling.fit import Sample, fit
from coco.profiling.measure import FRACTIONS, measure


def _profile(kind):
    config, sources = json.dumps(typical_configs()[kind]), map(source, SIZES)
    return fit(asyncio.run(measure(kind, config, sources, 0.5, lambda _: None))).cost


def _use(rig, size, elements, fractions):
    most = delivered(watch(rig, on_one_core(source(size), elements), seconds=1))
    for fraction in fractions:
        rates = watch(rig, on_one_core(source(size, fraction * most * 1e6), elements), seconds=1)
        yield Sample(Load(delivered(rates) * size, delivered(rates)), rates["b"].cpu)


def main():
    costs, results = [_profile(element.type) for element in three_functions()], []
    with pinned_rig() as rig:
        costs.append(fit([s for size in SIZES for s in _use(rig, size, [], FRACTIONS)]).cost)
        for size in SIZES:
            samples = list(_use(rig, size, three_functions(), (0.4, 0.5, 0.6, 0.7, 0.8)))
            predicted = sum(cost.cores(sample.load) for cost in costs for sample in samples)
            error = predicted / sum(sample.cpu for sample in samples) - 1
            results.append(result(f"{size} B, predicted over measured use", 1 + error, "ratio"))
            results.append(result(f"{size} B, error", abs(error), "fraction", "<= 0.15"))
    write("model", results)


if __name__ == "__main__":
    main()
