"""Two floods at one rate on one core, whose packets cost an element unequal amounts."""

import time

from coco.scaling.load import readings
from coco_elements.protocol import cpu_shares
from coco_elements.protocol.plan import ChainPlan, Cpu, GeneratorPlan
from testbed.cores import element, route

RESERVED = 0.01


def contend(pool, epoch, sizes, seconds):
    """Returns the ratio of the costs, each one's share, and the share that the rule gives it."""
    plans = []
    for number, size in enumerate(sizes):
        source = GeneratorPlan(pps=5e6, packet_size=size, flows=100)
        ids = element(f"ids{number}", "logger", payloadCrc=True)
        path = route(epoch + number, (source, "a"), (ids, "b"), (GeneratorPlan(), "a"))
        cpu = {ids.name: Cpu(reserved=RESERVED)}
        plans.append(ChainPlan(name=f"c{epoch + number}", route=path, cpu=cpu))
    pool.push(*plans)
    time.sleep(1)
    before = pool["b"].report()
    time.sleep(seconds)
    rates = readings.between(before, pool["b"].report())
    stages = [rates.chains[plan.name].stages[f"ids{i}"] for i, plan in enumerate(plans)]
    costs = [stage.cpu / stage.served.mpps for stage in stages]
    used = [stage.cpu / sum(s.cpu for s in stages) for stage in stages]
    return costs[0] / costs[1], used, cpu_shares.divide([5 * c for c in costs], [RESERVED] * 2)


def five_to_one(pool, seconds):
    """Adjusts the smaller packet size in three steps towards costs of 5:1, then measures once."""
    small = 1000
    for step in range(3):
        ratio, _, _ = contend(pool, 10 * step, (5000, small), 0.5)
        small = round(small * ratio / 5)
    return contend(pool, 100, (5000, small), seconds)
