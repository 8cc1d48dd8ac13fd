import numpy as np
import pytest

from coco_elements.protocol.plan import EGRESS, INGRESS, ChainPlan, GeneratorPlan
from testbed.cores import element, execute_core, route, until
from tests.support.cores import reordered

SINK = GeneratorPlan()
# Far more than any CPU can take through an analyzer.
FLOOD = GeneratorPlan(pps=20e6, packet_size=1024, flows=500)
ANALYZER = element("ids", "analyzer", signatures=[{"text": "attack"}])


@pytest.mark.parametrize("cores", ["aabbb", "ababa"], ids=["one cut", "back and forth"])
def test_two_cores_flooded_both_ways_keep_forwarding_and_count_every_packet(
    start_cores, link_flags, cores
):
    pool = start_cores("ab", *link_flags)
    works = FLOOD, element("log", "logger"), ANALYZER, element("alert", "alert"), FLOOD
    pool.run(route(1, *zip(works, cores, strict=True)))

    def sent_by_port():
        reports = pool.chains()
        return [reports[cores[0]].stages[INGRESS].sent, reports[cores[-1]].stages[EGRESS].sent]

    until(lambda: pool.totals()[3]["overload"] > 100_000)
    for _ in range(5):
        goal = np.array(sent_by_port()) + 20_000
        until(lambda goal=goal: all(sent_by_port() > goal))
        # Ten buffers before stages and ten before links, and the links' windows.
        assert pool.totals()[2] < 30 * 8192
    packets_in, packets_out, _, drops = pool.drain()
    assert packets_in == packets_out + drops["overload"]
    assert set(drops) == {"overload"}
    assert reordered(pool) == 0
    dropping = {name for r in pool.chains().values() for name, s in r.stages.items() if s.drops}
    assert dropping == {INGRESS, EGRESS}


def test_a_chain_that_is_stuck_blocks_no_other(start_cores, link_flags):
    pool, shared = start_cores("abc", *link_flags), element("shared", "logger")
    pool["c"].stop()
    steady = GeneratorPlan(pps=10_000)
    pool.push(
        ChainPlan(name="stuck", route=route(1, (FLOOD, "a"), (shared, "b"), (SINK, "c"))),
        ChainPlan(name="c", route=route(2, (steady, "a"), (shared, "b"), (SINK, "a"))),
    )
    until(lambda: pool.chains("stuck")["b"].stages["shared"].fill == 1)
    before = pool.totals()[1]
    until(lambda: pool.totals()[1] > before + 5000)
    assert not pool.totals()[3]
    assert pool.totals("stuck")[1] == 0


def test_a_crashed_core_comes_back_with_its_plan(start_cores, link_flags):
    pool = start_cores("ab", *link_flags, launch=execute_core)
    pool.run(route(1, (GeneratorPlan(pps=5000), "a"), (ANALYZER, "b"), (SINK, "a")))
    until(lambda: pool.totals()[1] > 0)
    pool["b"].stop(kill=True)
    until(lambda: not pool["a"].report().links["b"])
    before = pool.totals()[1]
    pool["b"].start()
    pool["b"].wait()
    until(lambda: pool.totals()[1] > before + 5000)
    assert pool["b"].report().kernels_compiled == 0


def test_packets_of_a_removed_chain_are_counted(start_cores):
    pool = start_cores("ab")
    pool["b"].stop()
    pool.push(ChainPlan(name="c", route=route(1, (FLOOD, "a"), (ANALYZER, "b"), (SINK, "b"))))
    until(lambda: pool.totals()[2] >= 8192)
    pool["a"].request("POST", "/drain", b"")  # Nothing more comes in.
    queued = pool.totals()[2]
    pool.push()
    assert pool.totals()[2] == 0
    assert pool.totals()[3]["chain_changed"] == queued > 0
