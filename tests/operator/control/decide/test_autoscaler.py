"""Scaling together with what else changes a layout: edits, new chains, cores that do not start."""

from coco.control.decide import scaler_adapter
from coco.control.decide.admission import decide
from coco.control.decide.rollout import route_for
from coco.control.layout import Live
from coco.control.settings import Settings
from testbed.manifests import chain, element, profile, requests
from tests.support.scaling import NO_IO, World


def running(world):
    entries = {
        name: entry.model_copy(
            update={"live": Live(placed=entry.wanted, route=route_for(entry.wanted, 0, 1), since=1)}
        )
        for name, entry in world.layout.chains.items()
    }
    world.layout = world.layout.with_chains(entries)
    return world


def apply(world, *chains):
    found = requests(profile("p70", 0.007), *chains)
    world.layout, refused = decide(world.layout, found, world.budget, Settings(NO_IO))
    assert not refused


def hot(name="c", config=None, **more):
    return chain(name, element("hot", "p70", config=config), throughput="100MB/s", **more)


def test_an_edit_of_config_keeps_the_replicas():
    world = running(World(c="hot:70@1"))
    world.run(c=1.5)
    apply(world, hot(config={"default": "drop"}))
    assert world.where("c", "hot") == {1: 128, 2: 128}


def test_a_new_chains_reservation_comes_before_a_replica():
    for more in ({}, {"cpuPolicy": "Shared"}):
        world = running(World(c="hot:70@1", budget=2))
        world.run(c=1.5)
        apply(running(world), hot(), hot("new", **more))
        assert world.run(c=1.5) == ["ScaleIn"]
        assert world.at_home
        world.run(20, c=1.5)
        assert max(world.allocation().reserved.loads.values()) <= 0.9
        assert world.scaler.limited["c"].reason == "BudgetExhausted"
        assert len(running(world).layout.pools) == 2


def test_a_budget_that_shrinks_evicts_no_replica():
    world = running(World(c="hot:70@1", budget=2))
    world.run(c=1.5)
    running(world).budget = 1
    assert world.run(20, c=1.5) == []


def test_scaling_that_waits_for_a_core_is_called_off_and_never_holds_up_an_edit():
    world = running(World(c="hot:70@1"))
    world.run(c=1.5)
    assert scaler_adapter.call_off(world.layout, ["core-2"], []) is world.layout
    assert list(scaler_adapter.call_off(world.layout, ["core-2"], ["core-2"]).pools) == ["core-1"]
    apply(world, hot(config={"default": "drop"}))
    assert list(scaler_adapter.call_off(world.layout, ["core-2"], []).pools) == ["core-1"]
