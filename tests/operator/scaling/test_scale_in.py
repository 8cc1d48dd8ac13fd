import math
import random

import pytest

from coco.placement.cost_model import CostModel
from coco.scaling.scaler import Policy
from tests.support.scaling import NO_IO, World

QUICK = Policy(quiet_seconds=20)


def test_after_the_quiet_period_cores_are_given_back_down_to_the_reservation():
    world = World(c="a:30@1 hot:70@2")
    world.run(10, c=4)
    most = len(world.layout.pools)
    assert world.run(295, c=2) == []
    assert world.run(30, c=2) == ["ScaleIn"]
    assert 2 < len(world.layout.pools) < most
    assert "Gave back core-" in world.log[-1].message
    assert world.run(1000, c=0) == ["ScaleIn"]
    assert world.at_home
    assert len(world.layout.pools) == 2


def test_one_burst_starts_the_quiet_period_again():
    world = World(c="hot:70@1", policy=QUICK)
    world.run(c=1.5)
    assert world.run(15) + world.run(c=1.5) + world.run(19) == []
    assert world.run(5) == ["ScaleIn"]


def test_a_missing_reading_is_not_quiet():
    world = World(c="hot:70@1", policy=QUICK)
    world.run(c=1.5)
    assert world.run(100, c=None) + world.run(19, c=0) == []
    assert world.run(5, c=0) == ["ScaleIn"]


def test_a_chain_that_cannot_be_read_is_taken_to_keep_its_load():
    world = World(c="hot:70@1", other="x:10@2")
    world.run(other=7)
    world.run(c=1.5, other=None)
    assert 2 not in world.where("c", "hot")


def test_a_paused_chain_is_not_scaled_in():
    world = World(c="hot:70@1", policy=QUICK)
    world.run(c=1.5)
    world.paused = {"c"}
    assert world.run(100, c=0) == []
    world.paused = set()
    assert world.run(2, c=0) == ["ScaleIn"]


@pytest.mark.parametrize("period", [2, 30, 200])
@pytest.mark.parametrize("chain", ["hot:70@1", "a:10@1 b:25@2 hot:45@2"])
@pytest.mark.parametrize("threshold", [0.9, 0.8])
def test_load_that_wobbles_around_a_threshold_causes_at_most_one_action(threshold, chain, period):
    world, done = World(c=chain, policy=QUICK), []
    if threshold == 0.8:
        world.run(c=1.35)
    for second in range(600):
        done += world.run(c=threshold / 0.7 * (1 + 0.05 * math.cos(2 * math.pi * second / period)))
    assert len(done) <= 1
    assert done or threshold == 0.8


def random_world(chance, model):
    chains, core, used = {}, 1, 0
    for name in "abc":
        items, used = [], 25 if model.charges_io and chains else used
        for number in range(chance.randint(1, 4)):
            cost = chance.randint(3, 20)
            core, used = (core + 1, cost) if used + cost > 25 else (core, used + cost)
            items.append(f"e{number}:{cost}@{core}")
        chains[name] = " ".join(items)
    ports = {side: {"vxlan": {"remote": "192.0.2.1"}} for side in ("ingress", "egress")}
    return World(**chains, model=model, policy=QUICK, ports=ports)


@pytest.mark.parametrize("model", [NO_IO, CostModel()], ids=["paper", "full"])
@pytest.mark.parametrize("seed", range(12))
def test_any_load_is_met_comes_to_rest_and_ends_at_home(seed, model):
    chance = random.Random(seed)
    world = random_world(chance, model)
    for _ in range(6):
        loads = {name: chance.uniform(0, 3 if model.charges_io else 8) for name in "abc"}
        world.run(80, **loads)
        assert world.run(30, **loads) == []
        afresh = world.allocation()
        assert max(afresh.loads.values()) <= 0.9 + 1e-5 or world.scaler.limited
        # What the scaler added up move by move is what the placement really costs.
        assert world.scaler.allocation.loads == pytest.approx(afresh.loads, abs=1e-9)
        assert world.scaler.allocation.crossing == pytest.approx(afresh.crossing, abs=1e-6)
    world.run(60, a=0.1, b=0.1, c=0.1)
    assert world.at_home
