"""A bug that one chain triggers in the scaler keeps only that chain from being scaled."""

import pytest

from coco.control.decide.admission import admit
from coco.control.decide.autoscaler import Autoscaler
from coco.control.layout import Layout
from coco.control.settings import Settings
from coco.control.steps import Observation
from coco.placement.assignment import cores_of
from coco.placement.cost_model import PAPER
from coco.scaling.load import demand
from coco.scaling.model.topology import Traffic
from coco.scaling.scaler import Scaler
from testbed.manifests import profile, requests
from tests.support.layouts import advanced, sized

SETTINGS = Settings(PAPER)
REQUESTS = requests(profile("p", 0.01), sized("bad", percent=60), sized("good", percent=60))


@pytest.fixture(autouse=True)
def twice_the_declared_load(monkeypatch):
    def estimate(running, *_):
        chains = {name: chain for name, (chain, _) in running.items()}
        return demand.Demand({n: Traffic([c.load.times(2)] * 3) for n, c in chains.items()})

    monkeypatch.setattr(demand, "estimate", estimate)


def raise_when(monkeypatch, triggers):
    step = Scaler.step

    def faulty(self, now, given, load):
        if triggers(set(load.steady)):
            raise ZeroDivisionError
        return step(self, now, given, load)

    monkeypatch.setattr(Scaler, "step", faulty)


def running():
    return advanced(admit(Layout(), REQUESTS, None, SETTINGS).layout)


def core_counts(scaled):
    return {n: len(cores_of(entry.wanted.shares)) for n, entry in scaled.layout.chains.items()}


def reasons(scaled):
    return {name: found["Scalable"].reason for name, found in scaled.warnings.items()}


def test_the_other_chains_are_still_scaled(monkeypatch):
    raise_when(monkeypatch, lambda names: "bad" in names)
    autoscaler, before = Autoscaler(SETTINGS), running()
    scaled = autoscaler.step(before, Observation(0, REQUESTS, {}))
    assert core_counts(scaled) == {"bad": 1, "good": 2}
    assert scaled.layout.chains["good"].cores.isdisjoint(before.chains["bad"].cores)
    assert reasons(scaled) == {"bad": "ScalingFailed"}
    assert reasons(autoscaler.step(scaled.layout, Observation(999, REQUESTS, {}))) == reasons(
        scaled
    )


def test_if_no_single_chain_is_the_cause_all_are_tried_again_later(monkeypatch):
    broken = [True]
    raise_when(monkeypatch, lambda names: broken and len(names) == 2)
    autoscaler, before = Autoscaler(SETTINGS), running()
    scaled = autoscaler.step(before, Observation(0, REQUESTS, {}))
    assert scaled.layout == before
    assert reasons(scaled) == {"bad": "ScalingFailed", "good": "ScalingFailed"}
    broken.clear()
    scaled = autoscaler.step(before, Observation(61, REQUESTS, {}))
    assert (core_counts(scaled), reasons(scaled)) == ({"bad": 2, "good": 2}, {})
