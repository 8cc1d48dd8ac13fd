"""Checks how well profiles of single elements predict the CPU of a core that runs them all.

Profiles are measured as `coco profile` does it, but in turns with the whole chain, so that a drift
in the machine's speed affects both alike.
"""

from collections import defaultdict
from itertools import product

from benchmarks.chain import on_one_core
from benchmarks.support.pinned_cores import pinned_cores
from benchmarks.support.results import result, write
from benchmarks.support.traffic import SIZES, delivered_mpps, measure_rates, reference_chain, source
from coco.api.units import Load
from coco.profiling.fit import Sample, fit
from coco.profiling.measure import FRACTIONS, in_bursts

LOADS = 0.4, 0.8


def _sample(group, traffic, elements):
    """Measures the CPU of the element if there is just one, and otherwise of the whole core."""
    rates = measure_rates(group, on_one_core(traffic, elements), seconds=0.4, settle=0.2)
    cpu = rates["b"].charged("c0", elements[0].name) if len(elements) == 1 else rates["b"].cpu
    return Sample(Load(delivered_mpps(rates) * traffic.packet_size, delivered_mpps(rates)), cpu)


def main():
    whole, profile_samples, chain_samples = reference_chain(), defaultdict(list), defaultdict(list)
    with pinned_cores() as group:
        for fraction, size in product(FRACTIONS * 2, SIZES):
            for alone in ((), *((element,) for element in whole)):
                most = _sample(group, source(size), alone).load.mpps * 1e6
                profile_samples[alone].append(
                    _sample(group, in_bursts(source(size), fraction * most), alone)
                )
            most = _sample(group, source(size), whole).load.mpps * 1e6
            for load in LOADS:
                chain_samples[size, load].append(_sample(group, source(size, load * most), whole))
    costs, results = [fit(samples).cost for samples in profile_samples.values()], []
    for (size, load), samples in chain_samples.items():
        predicted = sum(cost.cores(sample.load) for cost in costs for sample in samples)
        ratio = predicted / sum(sample.cpu for sample in samples)
        name = f"{size} B at {load:.0%} of the most"
        results.append(result(f"{name}, predicted over measured use", ratio, "ratio"))
        results.append(result(f"{name}, error", abs(ratio - 1), "fraction", "<= 0.15"))
    write("model", results)


if __name__ == "__main__":
    main()
