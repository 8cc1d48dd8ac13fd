"""Tables that are too large to send whole are copied while packets still flow."""

from collections import Counter

import numpy as np
import pytest

from coco_elements.protocol.plan import BUCKETS, ChainPlan, GeneratorPlan
from coco_elements.runtime.chains.flow_copy import CHUNK, FlowCopy
from coco_elements.runtime.chains.state_transfer import LARGEST_SENT_WHOLE
from coco_elements.testing import Bench
from testbed.cores import element, route, until
from testbed.packets import frame
from tests.support.cores import reordered

FLOWS = 4 * LARGEST_SENT_WHOLE
SOURCE, SINK = GeneratorPlan(pps=20_000, packet_size=128, flows=FLOWS), GeneratorPlan()
NAT, LOG = element("nat", "nat", address="192.0.2.0/30"), element("log", "logger")
ALL = np.ones(BUCKETS, bool)


def placed(epoch, cores, log=LOG):
    return route(epoch, (SOURCE, "a"), (NAT, cores), (log, cores), (SINK, "a"))


def started(pool, cores):
    pool.run(first := placed(1, cores))
    until(lambda: pool.totals()[1] > FLOWS)
    return first


def move(pool, old, new):
    pool.push(ChainPlan(name="c", route=new, previous=old))
    until(lambda: pool.settled(new, also=old))
    return new


def events(pool):
    stages = (stage for report in pool.chains().values() for stage in report.stages.values())
    return sum((Counter(stage.events) for stage in stages), Counter())


def assert_each_flow_has_one_whole_record(pool):
    """The logger is behind the NAT, so a lost mapping would show as a further record."""
    packets_in, packets_out, _, drops = pool.drain()
    assert (packets_out, drops, reordered(pool)) == (packets_in, {}, 0)
    counts = sorted(record["packets"] for record in pool.flow_records())
    assert counts == sorted(len(range(flow, packets_in, FLOWS)) for flow in range(FLOWS))


def test_moves_splits_merges_and_edits_keep_every_flow(start_cores, link_flags):
    pool, edited = start_cores("abc", *link_flags), element("log", "logger", idleSeconds=600)
    current = move(pool, started(pool, "b"), placed(2, "c"))
    assert events(pool) == {"flows_adopted": 2 * FLOWS}
    for epoch, (cores, log) in enumerate([("abc", LOG), ("cb", edited), ("b", LOG)], 3):
        current = move(pool, current, placed(epoch, cores, log))
    assert_each_flow_has_one_whole_record(pool)


def test_a_move_that_is_called_off_leaves_no_copied_flow_behind(start_cores):
    """Core c has half the flows, and is sent the rest. A bad config on core a stops the switch."""
    pool, bad = start_cores("abc"), element("limit", "ratelimiter", unknownField=1)
    old = started(pool, "bc")
    stuck = route(2, (SOURCE, "a"), (NAT, "c"), (LOG, "c"), (bad, "a"), (SINK, "a"))
    pool.push(ChainPlan(name="c", route=stuck, previous=old))
    before = pool.totals()[1]
    until(lambda: pool.totals()[1] > before + 2 * FLOWS)
    assert {(report.epoch, report.settled) for report in pool.chains().values()} == {(1, False)}
    pool.run(old)
    move(pool, old, placed(3, "c"))
    # Half the flows of two tables. A flow whose copy had stayed would not count as adopted.
    assert events(pool) == {"flows_adopted": pytest.approx(FLOWS, rel=0.05)}
    assert_each_flow_has_one_whole_record(pool)


def test_flows_that_the_new_table_has_no_room_for_are_logged_once(start_cores):
    pool, small = start_cores("abc"), element("log", "logger", maxFlows=FLOWS // 2)
    old = started(pool, "b")
    packets_in = pool.drain()[0]
    move(pool, old, placed(2, "c", small))
    assert events(pool)["flows_refused"] == FLOWS // 2
    records = pool.flow_records()
    assert (len(records), sum(record["packets"] for record in records)) == (FLOWS, packets_in)


@pytest.mark.parametrize("changing", [0, 100, CHUNK + 100])
def test_a_copy_ends_however_fast_flows_change_and_misses_no_change(changing):
    old, new = Bench("logger"), Bench("logger")
    frames = [frame(sport=port) for port in range(FLOWS)]
    old.run(*frames)
    source, target, sent = old.element.flows, new.element.flows, FLOWS
    target.overwrite("c", source.read_rows("c", ALL, np.zeros(0, np.int64)))
    copy = FlowCopy(source, "c", ALL, source.watch("c", ALL))
    while not copy.caught_up:
        assert copy.chunks < 200
        if flows := copy.next_chunk():
            target.overwrite("c", flows)
        copy.confirm(copy.chunks)
        if changing:
            sent += len(old.run(*frames[:changing]))
    rest = copy.rest()
    assert len(rest.keys) <= max(changing, CHUNK) + CHUNK
    target.overwrite("c", rest)
    new.run(frames[0])
    records = new.flush()
    assert (len(records), sum(record["packets"] for record in records)) == (FLOWS, sent + 1)
