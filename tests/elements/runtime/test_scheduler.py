import os

import pytest

from coco.scaling.load import readings
from coco_elements.protocol import cpu_shares
from coco_elements.protocol.plan import ChainPlan, Cpu, GeneratorPlan
from testbed.cores import element, route, until

FLOOD_MPPS, RESERVED = 5, 0.01


def flooded(name, packet_size):
    source = GeneratorPlan(pps=FLOOD_MPPS * 1e6, packet_size=packet_size, flows=100)
    logger = element(name, "logger", payloadCrc=True)
    path = route(1, (source, "a"), (logger, "b"), (GeneratorPlan(), "a"))
    return ChainPlan(name=name, route=path, cpu={name: Cpu(reserved=RESERVED)})


def report_after(core, cpu_seconds):
    goal = core.report().cpu_seconds + cpu_seconds
    return until(lambda: (report := core.report()).cpu_seconds > goal and report, pause=0.1)


def test_a_saturated_core_is_divided_by_the_papers_rule(start_cores):
    """Two floods have one rate, and the packets of one cost several times as much."""
    pool = start_cores("ab")
    # On one CPU, whatever holds up the sender holds up `b` too, so the buffers of `b` stay full.
    for core in pool.running():
        os.sched_setaffinity(core.process.pid, {min(os.sched_getaffinity(0))})
    pool.push(flooded("large", 5000), flooded("small", 1000))
    # The scheduler first has to learn the costs.
    rates = readings.between(report_after(pool["b"], 0.5), report_after(pool["b"], 2))
    stages = [rates.chains[name].stages[name] for name in ("large", "small")]
    needs = [FLOOD_MPPS * stage.cpu / stage.served.mpps for stage in stages]
    used = [stage.cpu / sum(other.cpu for other in stages) for stage in stages]
    print(needs, used, cpu_shares.divide(needs, [RESERVED] * 2))
    assert needs[0] > 2 * needs[1]  # So equal shares would not pass.
    assert used == pytest.approx(cpu_shares.divide(needs, [RESERVED] * 2), rel=0.1)
