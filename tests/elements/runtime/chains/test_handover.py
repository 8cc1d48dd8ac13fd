from collections import Counter
from itertools import pairwise

from coco_elements.protocol.plan import ChainPlan, GeneratorPlan
from testbed.cores import element, route, until

FLOWS = 200
SOURCE, SINK = GeneratorPlan(pps=10_000, packet_size=128, flows=FLOWS), GeneratorPlan()
LOG, IDS = element("log", "logger"), element("ids", "analyzer")


def placed(epoch, log, ids="a", *more):
    return route(epoch, (SOURCE, "a"), (LOG, log), (IDS, ids), *more, (SINK, "a"))


def hand_over(rig, old, new, only=None):
    rig.push(ChainPlan(name="c", route=new, previous=old), only=only)


def assert_nothing_happened(rig):
    """As in a run with no moves, each flow has one record, with all its packets."""
    packets_in, packets_out, _, drops = rig.drain()
    assert (packets_out, drops) == (packets_in, {})
    events = sum(
        (Counter(s.events) for r in rig.chains().values() for s in r.stages.values()), Counter()
    )
    assert set(events) <= {"flows_adopted"}
    counts = sorted(record["packets"] for record in rig.flow_records())
    assert counts == sorted(len(range(flow, packets_in, FLOWS)) for flow in range(FLOWS))


def test_edits_under_traffic_lose_nothing(start):
    rig, alert = start("ab"), element("alert", "alert")
    longer = element("log", "logger", idleSeconds=600)
    routes = [
        placed(1, "a", "b"),
        placed(2, "a", "b", (alert, "a")),
        route(3, (SOURCE, "a"), (IDS, "b"), (longer, "a"), (SINK, "a")),
        route(4, (SOURCE, "a"), (longer, "b"), (SINK, "b")),
    ]
    rig.run(routes[0])
    for old, new in pairwise(routes):
        before = rig.totals()[1]
        until(lambda before=before: rig.totals()[1] > before + 1000)
        hand_over(rig, old, new)
        until(lambda old=old, new=new: rig.settled(new, also=old))
    assert_nothing_happened(rig)


def test_until_every_core_has_the_plan_the_old_route_stays(start):
    rig, old, new = start("abc"), placed(1, "b"), placed(2, "c")
    rig.run(old)
    hand_over(rig, old, new, only="ab")
    before = rig.totals()[1]
    until(lambda: rig.totals()[1] > before + 3000)
    assert [rig.chains()[core].epoch for core in "ab"] == [1, 1]
    rig.run(old)
    hand_over(rig, old, again := placed(3, "c"))
    until(lambda: rig.settled(again, also=old))
    assert_nothing_happened(rig)


def test_when_the_old_core_dies_the_new_route_takes_over(start):
    rig, old, new = start("abc"), placed(1, "b"), placed(2, "c")
    rig.run(old)
    hand_over(rig, old, new, only="ab")
    until(lambda: not rig.chains()["b"].settled and rig.totals()[1] > 2000)
    rig["b"].stop(kill=True)
    hand_over(rig, old, new)
    until(lambda: rig.settled(new))
    until(lambda: rig.chains()["c"].stages["log"].packets > 15_000)
