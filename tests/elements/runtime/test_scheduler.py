import os
from itertools import cycle

import pytest

from coco.scaling.load import readings
from coco_elements.protocol import cpu_shares
from coco_elements.protocol.plan import ChainPlan, Cpu, GeneratorPlan
from coco_elements.runtime import scheduler
from testbed.cores import element, route, until

FLOOD_MPPS, RESERVED = 5, 0.01


class VirtualClock:
    """Stands in for the module `time`. It advances only by the work that jobs do."""

    now = 0.0

    def monotonic(self):
        return self.now

    thread_time = monotonic


class SteadyJob:
    """A stage at which packets of a fixed cost arrive at a fixed rate, and are never dropped."""

    def __init__(self, clock, pps, cost, reserved):
        self.task, self.last_run, self.path = scheduler.Task(cpu=Cpu(reserved=reserved)), 0, self
        self._clock, self._pps, self._cost = clock, pps, cost

    def runnable(self):
        self.task.offered_packets = int(self._clock.now * self._pps) + 1
        return self.task.offered_packets > self.task.packets

    def run(self):
        count = min(self.task.batch_limit, self.task.offered_packets - self.task.packets)
        self.task.packets += count
        self._clock.now += count * self._cost


@pytest.mark.parametrize(
    ("stages", "shares"),
    [
        ([(1e6, 5e-6, 0), (1e6, 1e-6, 0)], [5 / 6, 1 / 6]),
        ([(3e6, 1e-6, 0), (1e6, 1e-6, 0)], [3 / 4, 1 / 4]),
        ([(9e6, 1e-6, 0.1), (0.3e6, 1e-6, 0.3)], [0.7, 0.3]),
    ],
    ids=["costs of 5:1", "rates of 3:1", "a reservation beside a flood"],
)
def test_cpu_time_follows_the_papers_rule_in_virtual_time(monkeypatch, stages, shares):
    monkeypatch.setattr(scheduler, "time", clock := VirtualClock())
    core, jobs = scheduler.Scheduler(), [SteadyJob(clock, *stage) for stage in stages]
    core.waiting.update(jobs)
    while clock.now < 5:
        assert core.run(clock.now)
    assert [job.task.cpu_seconds / clock.now for job in jobs] == pytest.approx(shares, rel=0.02)


def flooded(name, packet_size):
    source = GeneratorPlan(pps=FLOOD_MPPS * 1e6, packet_size=packet_size, flows=100)
    logger = element(name, "logger", payloadCrc=True)
    path = route(1, (source, "a"), (logger, "b"), (GeneratorPlan(), "a"))
    return ChainPlan(name=name, route=path, cpu={name: Cpu(reserved=RESERVED)})


def report_after(core, cpu_seconds):
    goal = core.report().cpu_seconds + cpu_seconds
    return until(lambda: (report := core.report()).cpu_seconds > goal and report, pause=0.1)


# The sender must keep both buffers full, and the scheduler smooths its rates over wall-clock time.
@pytest.mark.exclusive
def test_a_saturated_core_is_divided_by_the_papers_rule(start_cores):
    """Two floods have one rate, and the packets of one cost several times as much."""
    pool = start_cores("ab")
    for core, cpu in zip(pool.running(), cycle(os.sched_getaffinity(0))):
        os.sched_setaffinity(core.process.pid, {cpu})
    pool.push(flooded("large", 5000), flooded("small", 1000))
    # The scheduler first has to learn the costs.
    rates = readings.between(report_after(pool["b"], 0.5), report_after(pool["b"], 2))
    stages = [rates.chains[name].stages[name] for name in ("large", "small")]
    needs = [FLOOD_MPPS * stage.cpu / stage.served.mpps for stage in stages]
    used = [stage.cpu / sum(other.cpu for other in stages) for stage in stages]
    assert needs[0] > 2 * needs[1]  # So equal shares would not pass.
    assert used == pytest.approx(cpu_shares.divide(needs, [RESERVED] * 2), rel=0.1)
