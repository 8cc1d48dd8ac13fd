"""Measures the built-in costs: a line through the CPU time per packet at two packet sizes."""

import random
import time

from benchmarks.results import result, write
from benchmarks.rig import pinned_rig
from coco_elements.plan import EGRESS, INGRESS, ChainPlan, GeneratorPlan, VxlanPlan
from tests.support.cores import element, free_port, route

SIZES = 64, 1400
# As in the paper, cost is taken where the core is the limit, so the generator floods.
PPS, FLOWS, SECONDS = 50e6, 10_000, 3


def _elements():
    chance = random.Random(1)
    rules = [{"action": "drop", "src": f"10.{i}.0.0/16"} for i in range(100)]
    signatures = [{"hex": chance.randbytes(12).hex()} for _ in range(100)]
    return [
        element("classifier", "classifier", rules=rules),
        element("logger", "logger"),
        element("analyzer", "analyzer", signatures=signatures),
        element("alert", "alert"),
    ]


def _measure(rig, *routes):
    """Microseconds per packet for each stage, and for all the rest of both cores."""
    rig.push(*(ChainPlan(name=f"c{r.epoch}", route=r) for r in routes))
    time.sleep(1)
    before = [core.report() for core in rig.running()]
    time.sleep(SECONDS)
    costs, rest, packets = {}, 0, 0
    for old, new in zip(before, (core.report() for core in rig.running()), strict=True):
        rest += new.cpu_seconds - old.cpu_seconds
        for name, chain in new.chains.items():
            for step, stage in chain.stages.items():
                earlier = old.chains[name].stages[step]
                if count := stage.packets - earlier.packets:
                    seconds, packets = stage.cpu_seconds - earlier.cpu_seconds, count
                    costs[name, step] = seconds / count * 1e6
                    rest -= seconds
    return costs, rest / packets * 1e6


def _per_packet(size):
    source, sink = GeneratorPlan(pps=PPS, packet_size=size, flows=FLOWS), GeneratorPlan()
    listener = VxlanPlan(vni=1, listen_port=free_port())
    sender = VxlanPlan(vni=1, remote="127.0.0.1", remote_port=listener.listen_port)
    elements = _elements()
    with pinned_rig() as rig:
        stages, _ = _measure(
            rig, route(1, (source, "a"), *((e, "b") for e in elements), (sink, "b"))
        )
        _, linked = _measure(rig, route(2, (source, "a"), (sink, "b")))
        ports, _ = _measure(
            rig, route(3, (source, "a"), (sender, "a")), route(4, (listener, "b"), (sink, "b"))
        )
    return {e.name: stages["c1", e.name] for e in elements} | {
        "generator": (stages["c1", INGRESS] + stages["c1", EGRESS]) / 2,
        "vxlan": (ports["c3", EGRESS] + ports["c4", INGRESS]) / 2,
        "link": linked / 2,
    }


def main():
    small, large = map(_per_packet, SIZES)
    results = []
    for name in small:
        # Noise can tilt the line until one of its terms is below zero, which no profile may be.
        slope = (large[name] - small[name]) / (SIZES[1] - SIZES[0])
        per_byte = min(max(0.0, slope), small[name] / SIZES[0])
        results.append(result(f"{name} perMpps", small[name] - per_byte * SIZES[0], "cores"))
        results.append(result(f"{name} perMBps", per_byte, "cores"))
    write("costs", results)


if __name__ == "__main__":
    main()
