"""The chain that the speed benchmarks run, and readings of cores at work."""

import random
import time

from coco.scaling.load import readings
from coco_elements.protocol.plan import ChainPlan, GeneratorPlan
from testbed.cores import element

SIZES, FLOWS, FLOOD = (64, 512, 1500), 10_000, 1e8
BLOCKED = [f"10.{number}.0.0/16" for number in range(100)]
NAT_ADDRESSES = "192.0.2.0/26"
SINK = GeneratorPlan()


def typical_configs():
    """What the built-in costs are measured with."""
    chance, rules = random.Random(1), [{"action": "drop", "src": net} for net in BLOCKED]
    return {
        "classifier": {"rules": rules},
        "logger": {},
        "analyzer": {"signatures": [{"hex": chance.randbytes(12).hex()} for _ in range(1000)]},
        "alert": {},
        "firewall": {"rules": rules},
        "nat": {"address": NAT_ADDRESSES},
        "loadbalancer": {"address": "198.19.0.1", "backends": [f"10.0.0.{n}" for n in range(1, 9)]},
        "ratelimiter": {"rate": "1000Gbps"},
    }


def three_functions(most_flows=250_000):
    configs = typical_configs()
    return [
        element("classifier", "classifier", **configs["classifier"]),
        element("nat", "nat", **configs["nat"], maxFlows=most_flows),
        element("logger", "logger", maxFlows=most_flows),
    ]


def source(size, pps=FLOOD, flows=FLOWS):
    return GeneratorPlan(pps=pps, packet_size=size, flows=flows)


def watch(rig, *routes, seconds=2, settle=1):
    """Runs the routes as chains c0, c1 and so on, from nothing. Returns each core's rates."""
    rig.push()
    rig.push(*(ChainPlan(name=f"c{number}", route=r) for number, r in enumerate(routes)))
    time.sleep(settle)
    before = {core.name: core.report() for core in rig.running()}
    time.sleep(seconds)
    return {name: readings.between(report, rig[name].report()) for name, report in before.items()}


def delivered(rates, chain="c0"):
    """The Mpps that reach the egress."""
    stages = (core.chains[chain].stages for core in rates.values() if chain in core.chains)
    return sum(found[":egress"].served.mpps for found in stages if ":egress" in found)
