import pytest

from coco.placement.cost_model import CostModel
from coco_elements.protocol.plan import EGRESS, INGRESS
from tests.support.scaling import SimulatedNamespace


def test_the_replica_goes_to_the_fullest_core_that_has_room():
    namespace = SimulatedNamespace(c="hot:70@1", full="x:75@2", fits="x:50@3", empty="x:10@4")
    assert namespace.run(c=1.5) == ["ScaleOut"]
    assert set(namespace.where("c", "hot")) == {1, 3}
    assert len(namespace.layout.pools) == 4
    assert max(namespace.allocation().loads.values()) <= 0.8
    assert "the fullest core with room" in namespace.log[0].message


def test_a_new_core_comes_last_and_takes_half():
    namespace = SimulatedNamespace(c="hot:70@1", full="x:75@2")
    assert namespace.run(c=1.5) == ["ScaleOut"]
    assert namespace.where("c", "hot") == {1: 128, 3: 128}


def test_an_idle_chain_keeps_its_reservation_free():
    namespace = SimulatedNamespace(c="hot:70@1", idle="x:80@2")
    assert namespace.run(c=1.5, idle=0) == ["ScaleOut"]
    assert 2 not in namespace.where("c", "hot")


def test_a_large_step_gets_all_its_replicas_at_once():
    namespace = SimulatedNamespace(c="hot:70@1")
    assert namespace.run(30, c=5) == ["ScaleOut"]
    assert len(namespace.layout.pools) == 5
    assert max(namespace.allocation().loads.values()) <= 0.8 + 1e-6


def test_at_the_budgets_end_it_uses_what_room_there_is_and_says_so():
    namespace = SimulatedNamespace(c="hot:70@1", other="x:50@2", budget=2)
    assert namespace.run(30, c=2) == ["ScaleOut"]
    assert namespace.allocation().loads["core-2"] == pytest.approx(0.8, abs=0.02)
    assert namespace.scaler.limited.keys() == {"c"}
    problem = namespace.scaler.limited["c"]
    assert problem.reason == "BudgetExhausted"
    assert "all 2 cores" in problem.message
    namespace.run(10, c=2.1)
    assert namespace.scaler.limited["c"] == problem
    namespace.run(c=1)
    assert not namespace.scaler.limited


def test_one_large_flow_takes_no_cores_in_vain():
    namespace = SimulatedNamespace(c="hot:70@1")
    assert namespace.run(30, c=1.5, hot={7: 1.0}) == []
    assert len(namespace.layout.pools) == 1
    assert namespace.scaler.limited["c"].reason == "Indivisible"


def test_a_few_large_flows_are_parted_by_their_weight():
    namespace = SimulatedNamespace(c="hot:70@1")
    assert namespace.run(30, c=2, hot={1: 0.5, 2: 0.3, 3: 0.2}) == ["ScaleOut"]
    assert sorted(namespace.allocation().loads.values()) == pytest.approx([0.7, 0.7], abs=1e-3)


def test_light_elements_leave_together_since_their_hops_would_cost_more():
    namespace = SimulatedNamespace(
        c=" ".join(f"{name}:4@1" for name in "abdefg"), model=CostModel()
    )
    assert namespace.run(30, c=1.25) == ["ScaleOut"]
    assert len({str(namespace.where("c", name)) for name in "abdefg"}) == 1
    assert max(namespace.allocation().loads.values()) <= 0.8 + 1e-6


@pytest.mark.parametrize("remote", [None, "192.0.2.1"])
def test_a_port_is_split_only_if_it_knows_its_remote(remote):
    ports = {side: {"vxlan": {"remote": remote}} for side in ("ingress", "egress")}
    namespace = SimulatedNamespace(c="a:1@1", model=CostModel(), ports=ports)
    namespace.run(60, c=4)
    counts = [list(namespace.where("c", port).values()) for port in (INGRESS, EGRESS)]
    assert all(max(buckets) - min(buckets) <= 1 for buckets in counts)
    assert {len(buckets) > 1 for buckets in counts} == {bool(remote)}
    assert bool(namespace.scaler.limited) != bool(remote)


def test_a_paused_chain_stays_and_its_quiet_neighbour_too():
    namespace = SimulatedNamespace(c="hot:40@1", other="x:30@1")
    namespace.paused = {"c"}
    assert namespace.run(30, c=2) == []
    assert namespace.run(c=2, other=1.5) == ["ScaleOut"]
    assert namespace.where("c", "hot") == {1: 256}
