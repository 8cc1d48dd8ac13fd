import math
import random

import pytest

from coco.placement.cost_model import CostModel
from coco.scaling.scaler import Policy
from tests.support.scaling import NO_IO, SimulatedNamespace

QUICK = Policy(quiet_seconds=20)


def test_after_the_quiet_period_cores_are_given_back_down_to_the_reservation():
    namespace = SimulatedNamespace(c="a:30@1 hot:70@2")
    namespace.run(10, c=4)
    most = len(namespace.layout.pools)
    assert namespace.run(295, c=2) == []
    assert namespace.run(30, c=2) == ["ScaleIn"]
    assert 2 < len(namespace.layout.pools) < most
    assert "Gave back core-" in namespace.log[-1].message
    assert namespace.run(1000, c=0) == ["ScaleIn"]
    assert namespace.at_home
    assert len(namespace.layout.pools) == 2


def test_one_burst_starts_the_quiet_period_again():
    namespace = SimulatedNamespace(c="hot:70@1", policy=QUICK)
    namespace.run(c=1.5)
    assert namespace.run(15) + namespace.run(c=1.5) + namespace.run(19) == []
    assert namespace.run(5) == ["ScaleIn"]


def test_a_missing_reading_is_not_quiet():
    namespace = SimulatedNamespace(c="hot:70@1", policy=QUICK)
    namespace.run(c=1.5)
    assert namespace.run(100, c=None) + namespace.run(19, c=0) == []
    assert namespace.run(5, c=0) == ["ScaleIn"]


def test_a_chain_that_cannot_be_read_is_taken_to_keep_its_load():
    namespace = SimulatedNamespace(c="hot:70@1", other="x:10@2")
    namespace.run(other=7)
    namespace.run(c=1.5, other=None)
    assert 2 not in namespace.where("c", "hot")


def test_a_paused_chain_is_not_scaled_in():
    namespace = SimulatedNamespace(c="hot:70@1", policy=QUICK)
    namespace.run(c=1.5)
    namespace.paused = {"c"}
    assert namespace.run(100, c=0) == []
    namespace.paused = set()
    assert namespace.run(2, c=0) == ["ScaleIn"]


@pytest.mark.parametrize("period", [2, 30, 200])
@pytest.mark.parametrize("chain", ["hot:70@1", "a:10@1 b:25@2 hot:45@2"])
@pytest.mark.parametrize("threshold", [0.9, 0.8])
def test_load_that_wobbles_around_a_threshold_causes_at_most_one_action(threshold, chain, period):
    namespace, done = SimulatedNamespace(c=chain, policy=QUICK), []
    if threshold == 0.8:
        namespace.run(c=1.35)
    for second in range(600):
        done += namespace.run(
            c=threshold / 0.7 * (1 + 0.05 * math.cos(2 * math.pi * second / period))
        )
    assert len(done) <= 1
    assert done or threshold == 0.8


def random_namespace(chance, model):
    chains, core, used = {}, 1, 0
    for name in "abc":
        items, used = [], 25 if model.charges_io and chains else used
        for number in range(chance.randint(1, 4)):
            cost = chance.randint(3, 20)
            core, used = (core + 1, cost) if used + cost > 25 else (core, used + cost)
            items.append(f"e{number}:{cost}@{core}")
        chains[name] = " ".join(items)
    ports = {side: {"vxlan": {"remote": "192.0.2.1"}} for side in ("ingress", "egress")}
    return SimulatedNamespace(**chains, model=model, policy=QUICK, ports=ports)


@pytest.mark.parametrize("model", [NO_IO, CostModel()], ids=["paper", "full"])
@pytest.mark.parametrize("seed", range(12))
def test_any_load_is_met_comes_to_rest_and_ends_at_home(seed, model):
    chance = random.Random(seed)
    namespace = random_namespace(chance, model)
    for _ in range(6):
        loads = {name: chance.uniform(0, 3 if model.charges_io else 8) for name in "abc"}
        namespace.run(80, **loads)
        assert namespace.run(30, **loads) == []
        afresh = namespace.allocation()
        assert max(afresh.loads.values()) <= 0.9 + 1e-5 or namespace.scaler.limited
        # What the scaler added up move by move is what the placement really costs.
        assert namespace.scaler.allocation.loads == pytest.approx(afresh.loads, abs=1e-9)
        assert namespace.scaler.allocation.crossing == pytest.approx(afresh.crossing, abs=1e-6)
    namespace.run(60, a=0.1, b=0.1, c=0.1)
    assert namespace.at_home
