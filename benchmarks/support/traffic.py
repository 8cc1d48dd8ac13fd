"""The chain and the traffic that the speed benchmarks run, and how their rates are measured."""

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
    """Returns the config of each built-in type that its built-in cost is measured with."""
    rng, rules = random.Random(1), [{"action": "drop", "src": net} for net in BLOCKED]
    return {
        "classifier": {"rules": rules},
        "logger": {},
        "analyzer": {"signatures": [{"hex": rng.randbytes(12).hex()} for _ in range(1000)]},
        "alert": {},
        "firewall": {"rules": rules},
        "nat": {"address": NAT_ADDRESSES},
        "loadbalancer": {"address": "198.19.0.1", "backends": [f"10.0.0.{n}" for n in range(1, 9)]},
        "ratelimiter": {"rate": "1000Gbps"},
    }


def reference_chain(most_flows=250_000):
    """Returns a classifier, a NAT and a logger."""
    configs = typical_configs()
    return [
        element("classifier", "classifier", **configs["classifier"]),
        element("nat", "nat", **configs["nat"], maxFlows=most_flows),
        element("logger", "logger", maxFlows=most_flows),
    ]


def source(size, pps=FLOOD, flows=FLOWS):
    return GeneratorPlan(pps=pps, packet_size=size, flows=flows)


def measure_rates(group, *routes, seconds=2, settle=1):
    """Replaces all chains by these routes, named c0, c1 and so on. Returns each core's rates."""
    group.push()
    group.push(*(ChainPlan(name=f"c{number}", route=r) for number, r in enumerate(routes)))
    time.sleep(settle)
    before = {core.name: core.report() for core in group.running()}
    time.sleep(seconds)
    return {name: readings.between(report, group[name].report()) for name, report in before.items()}


def delivered_mpps(rates, chain="c0"):
    """Returns the Mpps that reach the chain's egress."""
    stages = (core.chains[chain].stages for core in rates.values() if chain in core.chains)
    return sum(found[":egress"].served.mpps for found in stages if ":egress" in found)
