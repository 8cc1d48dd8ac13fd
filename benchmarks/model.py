"""How well profiles that were measured one by one predict the use of a core that has them all.

Profiles are taken as `coco profile` takes them, but in turns with the whole chain, so that a
machine whose speed drifts slows both alike.
"""

from collections import defaultdict
from itertools import product

from benchmarks.chain import on_one_core
from benchmarks.support.pinned_cores import pinned_cores
from benchmarks.support.results import result, write
from benchmarks.support.traffic import SIZES, delivered, source, three_functions, watch
from coco.api.units import Load
from coco.profiling.fit import Sample, fit
from coco.profiling.measure import FRACTIONS, in_bursts

LOADS = 0.4, 0.8


def _sample(rig, traffic, elements):
    """The lone element's CPU, or else the whole core's."""
    rates = watch(rig, on_one_core(traffic, elements), seconds=0.4, settle=0.2)
    cpu = rates["b"].charged("c0", elements[0].name) if len(elements) == 1 else rates["b"].cpu
    return Sample(Load(delivered(rates) * traffic.packet_size, delivered(rates)), cpu)


def main():
    whole, parts, uses = three_functions(), defaultdict(list), defaultdict(list)
    with pinned_cores() as rig:
        for fraction, size in product(FRACTIONS * 2, SIZES):
            for alone in ((), *((element,) for element in whole)):
                most = _sample(rig, source(size), alone).load.mpps * 1e6
                parts[alone].append(_sample(rig, in_bursts(source(size), fraction * most), alone))
            most = _sample(rig, source(size), whole).load.mpps * 1e6
            for load in LOADS:
                uses[size, load].append(_sample(rig, source(size, load * most), whole))
    costs, results = [fit(samples).cost for samples in parts.values()], []
    for (size, load), samples in uses.items():
        predicted = sum(cost.cores(sample.load) for cost in costs for sample in samples)
        ratio = predicted / sum(sample.cpu for sample in samples)
        name = f"{size} B at {load:.0%} of the most"
        results.append(result(f"{name}, predicted over measured use", ratio, "ratio"))
        results.append(result(f"{name}, error", abs(ratio - 1), "fraction", "<= 0.15"))
    write("model", results)


if __name__ == "__main__":
    main()
