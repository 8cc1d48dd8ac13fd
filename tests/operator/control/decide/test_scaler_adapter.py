"""Scaling together with what else changes a layout: edits, new chains, cores that do not start."""

from coco.control.decide import scaler_adapter
from coco.control.decide.admission import admit
from coco.control.decide.rollout import route_for
from coco.control.layout import Live
from coco.control.settings import Settings
from testbed.manifests import chain, element, profile, requests
from tests.support.scaling import NO_IO, SimulatedNamespace


def running(namespace):
    entries = {
        name: entry.model_copy(
            update={"live": Live(placed=entry.wanted, route=route_for(entry.wanted, 0, 1), since=1)}
        )
        for name, entry in namespace.layout.chains.items()
    }
    namespace.layout = namespace.layout.with_chains(entries)
    return namespace


def apply(namespace, *chains):
    found = requests(profile("p70", 0.007), *chains)
    namespace.layout, refused = admit(namespace.layout, found, namespace.budget, Settings(NO_IO))
    assert not refused


def hot(name="c", config=None, **more):
    return chain(name, element("hot", "p70", config=config), throughput="100MB/s", **more)


def test_an_edit_of_config_keeps_the_replicas():
    namespace = running(SimulatedNamespace(c="hot:70@1"))
    namespace.run(c=1.5)
    apply(namespace, hot(config={"default": "drop"}))
    assert namespace.where("c", "hot") == {1: 128, 2: 128}


def test_a_new_chains_reservation_comes_before_a_replica():
    for more in ({}, {"cpuPolicy": "Shared"}):
        namespace = running(SimulatedNamespace(c="hot:70@1", budget=2))
        namespace.run(c=1.5)
        apply(running(namespace), hot(), hot("new", **more))
        assert namespace.run(c=1.5) == ["ScaleIn"]
        assert namespace.at_home
        namespace.run(20, c=1.5)
        assert max(namespace.allocation().reserved.loads.values()) <= 0.9
        assert namespace.scaler.limited["c"].reason == "BudgetExhausted"
        assert len(running(namespace).layout.pools) == 2


def test_a_budget_that_shrinks_evicts_no_replica():
    namespace = running(SimulatedNamespace(c="hot:70@1", budget=2))
    namespace.run(c=1.5)
    running(namespace).budget = 1
    assert namespace.run(20, c=1.5) == []


def test_scaling_that_waits_for_a_core_is_called_off_and_never_holds_up_an_edit():
    namespace = running(SimulatedNamespace(c="hot:70@1"))
    namespace.run(c=1.5)
    assert scaler_adapter.call_off(namespace.layout, ["core-2"], []) is namespace.layout
    assert list(scaler_adapter.call_off(namespace.layout, ["core-2"], ["core-2"]).pools) == [
        "core-1"
    ]
    apply(namespace, hot(config={"default": "drop"}))
    assert list(scaler_adapter.call_off(namespace.layout, ["core-2"], []).pools) == ["core-1"]
