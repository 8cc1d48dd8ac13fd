from collections import Counter
from itertools import pairwise

from coco_elements.protocol.plan import ChainPlan, GeneratorPlan
from testbed.cores import element, route, until

FLOWS = 200
SOURCE, SINK = GeneratorPlan(pps=10_000, packet_size=128, flows=FLOWS), GeneratorPlan()
LOG, IDS = element("log", "logger"), element("ids", "analyzer")


def placed(epoch, log, ids="a", *more):
    return route(epoch, (SOURCE, "a"), (LOG, log), (IDS, ids), *more, (SINK, "a"))


def hand_over(pool, old, new, only=None):
    pool.push(ChainPlan(name="c", route=new, previous=old), only=only)


def assert_nothing_happened(pool):
    """As in a run with no moves, each flow has one record, with all its packets."""
    packets_in, packets_out, _, drops = pool.drain()
    assert (packets_out, drops) == (packets_in, {})
    events = sum(
        (Counter(s.events) for r in pool.chains().values() for s in r.stages.values()), Counter()
    )
    assert set(events) <= {"flows_adopted"}
    counts = sorted(record["packets"] for record in pool.flow_records())
    assert counts == sorted(len(range(flow, packets_in, FLOWS)) for flow in range(FLOWS))


def test_edits_under_traffic_lose_nothing(start_cores, link_flags):
    pool, alert = start_cores("ab", *link_flags), element("alert", "alert")
    longer = element("log", "logger", idleSeconds=600)
    routes = [
        placed(1, "a", "b"),
        placed(2, "a", "b", (alert, "a")),
        route(3, (SOURCE, "a"), (IDS, "b"), (longer, "a"), (SINK, "a")),
        route(4, (SOURCE, "a"), (longer, "b"), (SINK, "b")),
    ]
    pool.run(routes[0])
    for old, new in pairwise(routes):
        before = pool.totals()[1]
        until(lambda before=before: pool.totals()[1] > before + 1000)
        hand_over(pool, old, new)
        until(lambda old=old, new=new: pool.settled(new, also=old))
    assert_nothing_happened(pool)


def test_until_every_core_has_the_plan_the_old_route_stays(start_cores):
    pool, old, new = start_cores("abc"), placed(1, "b"), placed(2, "c")
    pool.run(old)
    hand_over(pool, old, new, only="ab")
    before = pool.totals()[1]
    until(lambda: pool.totals()[1] > before + 3000)
    assert [pool.chains()[core].epoch for core in "ab"] == [1, 1]
    pool.run(old)
    hand_over(pool, old, again := placed(3, "c"))
    until(lambda: pool.settled(again, also=old))
    assert_nothing_happened(pool)


def test_when_the_old_core_dies_the_new_route_takes_over(start_cores, link_flags):
    pool, old, new = start_cores("abc", *link_flags), placed(1, "b"), placed(2, "c")
    pool.run(old)
    hand_over(pool, old, new, only="ab")
    until(lambda: not pool.chains()["b"].settled and pool.totals()[1] > 2000)
    pool["b"].stop(kill=True)
    hand_over(pool, old, new)
    until(lambda: pool.settled(new))
    until(lambda: pool.chains()["c"].stages["log"].packets > 15_000)
