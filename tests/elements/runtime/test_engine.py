import numpy as np
import pytest

from coco_elements.protocol.plan import EGRESS, INGRESS, ChainPlan, GeneratorPlan
from testbed.cores import element, route, until

SINK = GeneratorPlan()
# Far more than any CPU can take through an analyzer.
FLOOD = GeneratorPlan(pps=20e6, packet_size=1024, flows=500)
ANALYZER = element("ids", "analyzer", signatures=[{"text": "attack"}])


def reordered(rig):
    stages = (stage for report in rig.chains().values() for stage in report.stages.values())
    return sum(stage.events.get("reordered", 0) for stage in stages)


@pytest.mark.parametrize("cores", ["aabbb", "ababa"], ids=["one cut", "back and forth"])
def test_two_cores_flooded_both_ways_keep_forwarding_and_count_every_packet(start, cores):
    rig = start("ab")
    works = FLOOD, element("log", "logger"), ANALYZER, element("alert", "alert"), FLOOD
    rig.run(route(1, *zip(works, cores, strict=True)))

    def sent_by_port():
        reports = rig.chains()
        return [reports[cores[0]].stages[INGRESS].sent, reports[cores[-1]].stages[EGRESS].sent]

    until(lambda: rig.totals()[3]["overload"] > 100_000)
    for _ in range(5):
        goal = np.array(sent_by_port()) + 20_000
        until(lambda goal=goal: all(sent_by_port() > goal))
        # Ten buffers before stages and ten before links, and the links' windows.
        assert rig.totals()[2] < 30 * 8192
    packets_in, packets_out, _, drops = rig.drain()
    assert packets_in == packets_out + drops["overload"]
    assert set(drops) == {"overload"}
    assert reordered(rig) == 0
    dropping = {name for r in rig.chains().values() for name, s in r.stages.items() if s.drops}
    assert dropping == {INGRESS, EGRESS}


def test_replicas_split_traffic_by_flow(start):
    rig = start("abc")
    source = GeneratorPlan(pps=20_000, flows=300)
    rig.run(route(1, (source, "a"), (element("log", "logger"), "abc"), (SINK, "b")))
    until(lambda: rig.totals()[1] > 6000)
    packets_in, packets_out, _, _ = rig.drain()
    assert packets_in == packets_out
    assert reordered(rig) == 0
    records = rig.flow_records()
    assert len(records) == len({record["src"] for record in records}) == 300
    assert sum(record["packets"] for record in records) == packets_in
    assert all(60 < len(rig[core].records.read_text().splitlines()) < 140 for core in "abc")


def test_a_chain_that_is_stuck_blocks_no_other(start):
    rig, shared = start("abc"), element("shared", "logger")
    rig["c"].stop()
    steady = GeneratorPlan(pps=10_000)
    rig.push(
        ChainPlan(name="stuck", route=route(1, (FLOOD, "a"), (shared, "b"), (SINK, "c"))),
        ChainPlan(name="c", route=route(2, (steady, "a"), (shared, "b"), (SINK, "a"))),
    )
    until(lambda: rig.chains("stuck")["b"].stages["shared"].fill == 1)
    before = rig.totals()[1]
    until(lambda: rig.totals()[1] > before + 5000)
    assert not rig.totals()[3]
    assert rig.totals("stuck")[1] == 0


def test_a_crashed_core_comes_back_with_its_plan(start):
    rig = start("ab")
    rig.run(route(1, (GeneratorPlan(pps=5000), "a"), (ANALYZER, "b"), (SINK, "a")))
    until(lambda: rig.totals()[1] > 0)
    rig["b"].stop(kill=True)
    until(lambda: not rig["a"].report().links["b"])
    before = rig.totals()[1]
    rig["b"].start()
    rig["b"].wait()
    until(lambda: rig.totals()[1] > before + 5000)
    assert rig["b"].report().kernels_compiled == 0


def test_packets_of_a_removed_chain_are_counted(start):
    rig = start("ab")
    rig["b"].stop()
    rig.push(ChainPlan(name="c", route=route(1, (FLOOD, "a"), (ANALYZER, "b"), (SINK, "b"))))
    until(lambda: rig.totals()[2] >= 8192)
    queued = rig.totals()[2]
    rig.push()
    assert rig.totals()[2] == 0
    assert rig.totals()[3]["chain_changed"] == queued > 0
