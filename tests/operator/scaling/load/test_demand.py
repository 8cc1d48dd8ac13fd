import pytest

from coco.control.observe.report_history import ReportHistory
from coco.scaling.load import demand, learnt_costs
from coco.scaling.load.profile_drift import ProfileDrift
from coco_elements.protocol.plan import EGRESS, INGRESS
from coco_elements.protocol.report import ChainReport, CoreReport, StageReport
from testbed.manifests import chain, element, profile, requests
from tests.support.scaling import World

CHAIN = requests(chain("c", element("slow"), element("after"), throughput="1000pps"))["c"].chain


def report(seconds, entered, served, busy=1.0, incarnation="x"):
    """`slow` takes 80% of the busy time. What it does not serve queues, and then overflows."""
    came, went = round(entered * seconds), round(served * seconds)
    queued = min(8192, came - went)

    def stage(packets, offered, cpu, **more):
        counts = {"packets": packets, "bytes": 100 * packets, "offered_packets": offered}
        return StageReport(**counts, cpu_seconds=cpu * busy * seconds, **more)

    weighted = came - queued
    stages = {
        INGRESS: stage(went + queued, came, 0.05),
        "slow": stage(went, came, 0.8, queued=queued, fill=queued / 8192),
        "after": stage(went, weighted, 0.1),
        EGRESS: stage(went, weighted, 0.05),
    }
    return CoreReport(
        core="core",
        incarnation=incarnation,
        uptime=seconds,
        cpus=(0,),
        cpu_seconds=busy * seconds,
        idle_seconds=(1 - busy) * seconds,
        chains={"c": ChainReport(packets_in=came, queued=queued, stages=stages)},
    )


def reading(*rates, start=0.0, **more):
    history = ReportHistory()
    for seconds in (0.1, 0.2, 0.3):
        history.add(report(start + seconds, *rates, **more))
    return history.reading


def pps(found):
    asked = demand.estimate({"c": (CHAIN, ["core"])}, {"core": found}, {}, {})
    return [load.mpps * 1e6 for load in asked.steady["c"].steps]


@pytest.mark.parametrize("start", [0, 100], ids=["filling", "overflowing"])
def test_every_step_is_asked_for_what_arrives_not_for_what_gets_through(start):
    found = reading(30_000, 20_000, start=start)
    assert pps(found) == pytest.approx([30_000] * 4)
    assert found.congested


def test_a_flood_counts_as_twice_what_is_served():
    assert pps(reading(9e6, 20_000, start=100)) == pytest.approx([40_000] * 4)


def test_a_blocked_chain_is_not_idle():
    assert pps(reading(30_000, 0, start=100)) == pytest.approx([1000] * 4)


@pytest.mark.parametrize(
    ("entered", "busy"),
    [(20_000, 1.0), (20_500, 1.0), (30_000, 0.5)],
    ids=["level", "slow", "idle"],
)
def test_pressure_needs_a_busy_core_and_a_buffer_that_will_soon_overflow(entered, busy):
    assert not reading(entered, 20_000, busy=busy).congested


def test_a_restart_gives_no_reading_and_so_no_load():
    history = ReportHistory()
    for item in (report(1, 10, 10), report(2, 10, 10), report(3, 0, 0, incarnation="y")):
        history.add(item)
    assert history.reading is None
    assert demand.estimate({"c": (CHAIN, ["core"])}, {}, {}, {}).steady == {}


def test_costs_are_learnt_under_pressure_and_unlearnt_when_less_is_seen():
    def learn(known, found):
        return learnt_costs.learn(known, {"core": found}, {"c": CHAIN}, {})

    assert learn({}, reading(1000, 1000, busy=0.5)) == {}
    learnt = learn({}, reading(30_000, 20_000))
    assert learnt["c/slow"] == pytest.approx(40)
    assert learn(learnt, reading(1000, 1000, busy=0.5))["c/slow"] == pytest.approx(40)
    assert learn(learnt, reading(20_000, 20_000, busy=0.5))["c/slow"] == pytest.approx(20)


def costing(per_mbps):
    """At 20 kpps of 100 bytes `slow` is seen to take 40% of its core."""
    elements = element("slow", "p"), element("after")
    resources = profile("p", per_mbps), chain("c", *elements, throughput="1000pps", packetSize=100)
    return {"c": requests(*resources)["c"].chain}, {"core": reading(20_000, 20_000, busy=0.5)}


@pytest.mark.parametrize(
    ("per_mbps", "trusting", "expected"),
    [
        (0.2, False, None),
        (0.23, False, None),
        (0.6, False, 25),
        (0.6, True, None),
        (0.01, False, None),
    ],
)
def test_a_profile_that_says_too_much_gives_way_to_what_is_seen(per_mbps, trusting, expected):
    chains, readings = costing(per_mbps)
    found = learnt_costs.corrections({}, readings, chains, {}, trusting)
    assert found.get("c/slow") == pytest.approx(expected)


def test_what_is_seen_sets_the_load_and_leaves_the_reservation():
    world = World(c="hot:70@1")
    world.run(c=3)
    idle, busy = (
        world.allocation().with_traffic(world.traffic, {"c/hot": cost}) for cost in (0.1, 4)
    )
    assert sum(idle.loads.values()) == pytest.approx(0.1 * 300 / 512)
    assert sum(idle.reserved.loads.values()) == pytest.approx(0.7)
    assert sum(busy.loads.values()) == pytest.approx(4 * 300 / 512)


@pytest.mark.parametrize(
    ("per_mbps", "reason"), [(0.01, "CostAboveProfile"), (0.2, None), (0.6, "CostBelowProfile")]
)
def test_a_lasting_departure_from_the_profile_is_told(per_mbps, reason):
    departures, (chains, readings) = ProfileDrift(), costing(per_mbps)
    departures.step(0, readings, chains)
    assert departures.problems == {}
    departures.step(11, readings, chains)
    assert [problem.reason for problem in departures.problems.values()] == [reason] * bool(reason)
    departures.step(12, {}, chains)
    assert departures.problems == {}
