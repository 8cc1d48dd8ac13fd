import asyncio

from coco.control.decide import reservations
from coco.control.decide.background import Decider
from coco.control.layout import Layout
from coco.control.settings import Settings
from testbed.manifests import chain, requests


def test_a_fault_in_the_placer_stalls_only_what_changed(monkeypatch):
    decider = Decider(Settings())

    def answer(layout, *chains):
        while True:
            layout, answered = asyncio.run(decider.step(layout, requests(*chains), None))
            if answered:
                return layout

    running = answer(Layout(), chain("old"))
    monkeypatch.setattr(reservations, "find", lambda *_: 1 / 0)
    assert answer(running, chain("old"), chain("new")).chains == running.chains
    assert {name: why.reason for name, why in decider.refused.items()} == {"new": "PlacementFailed"}
    assert "ZeroDivisionError" in decider.refused["new"].message
    assert not decider.pending
