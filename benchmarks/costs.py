"""Measures the built-in costs of elements, ports and links, by the method of `coco profile`."""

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
from coco_elements.protocol.plan import EGRESS, INGRESS, NshPlan, VxlanPlan
from testbed.cores import free_port, route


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
    rates = measure_rates(group, route(1, (traffic, "a"), (SINK, "b")), seconds=0.5, settle=0.3)
    in_stages = sum(s.cpu for core in rates.values() for s in core.chains["c0"].stages.values())
    return delivered_mpps(rates), (sum(core.cpu for core in rates.values()) - in_stages) / 2


def _tunnel(kind, **more):
    def measure(group, traffic):
        port, settings = free_port(), {"vni": 1, "mtu": 1500, **more}
        sending = route(
            1, (traffic, "a"), (kind(remote="127.0.0.1", remote_port=port, **settings), "a")
        )
        receiving = route(1, (kind(listen_port=port, **settings), "b"), (SINK, "b"))
        rates = measure_rates(group, sending, receiving, seconds=0.5, settle=0.3)
        cpu = rates["a"].charged("c0", EGRESS) + rates["b"].charged("c1", INGRESS)
        return delivered_mpps(rates, "c1"), cpu / 2

    return measure


def _ports_and_links():
    methods = {"generator": _generator, "vxlan": _tunnel(VxlanPlan), "nsh": _tunnel(NshPlan, spi=1)}
    with pinned_cores() as group:
        for name, measure in (methods | {"link": _link}).items():
            samples = []
            for size in SIZES:
                most, _ = measure(group, source(size))
                for fraction in FRACTIONS:
                    mpps, cpu = measure(group, in_bursts(source(size), fraction * most * 1e6))
                    samples.append(Sample(Load(mpps * size, mpps), cpu))
            cost, r_squared = fit(samples)
            yield name, cost.model_dump(by_alias=True, exclude_none=True), r_squared


def main():
    results = []
    for name, cost, r_squared in (*_elements(), *_ports_and_links()):
        results += [result(f"{name} {term}", value, "cores") for term, value in cost.items()]
        results.append(result(f"{name} R²", r_squared, "fraction"))
    write("costs", results)


if __name__ == "__main__":
    main()
