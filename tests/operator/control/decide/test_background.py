import asyncio
import threading

import pytest

from coco.control.decide import admission
from coco.control.decide.background import BackgroundAdmission
from coco.control.layout import Layout
from coco.control.settings import Settings
from coco.control.steps import Decision
from coco.placement.cost_model import PAPER
from testbed.cores import until
from testbed.manifests import chain, element, requests
from tests.support.layouts import advanced


def step(background, layout, wanted):
    return asyncio.run(background.step(Decision(layout, {}), wanted, None))


def answer(background, layout, wanted):
    def finished():
        admitted = step(background, layout, wanted)
        return admitted.placing_seconds is None and admitted

    return until(finished)


def test_the_loop_goes_on_while_a_solve_does(monkeypatch):
    resume, wanted, admit = threading.Event(), requests(chain("a"), chain("b")), admission.admit
    running = admit(Layout(), {"a": wanted["a"]}, None, Settings(PAPER)).layout
    monkeypatch.setattr(admission, "admit", lambda *words: resume.wait() and admit(*words))
    background = BackgroundAdmission(Settings(PAPER))
    admitted = step(background, running, wanted)
    assert (admitted.layout, admitted.pending) == (running, {"b"})
    layout = advanced(admitted.layout)
    resume.set()
    admitted = answer(background, layout, wanted)
    assert (list(admitted.layout.chains), admitted.pending) == (["a", "b"], set())
    assert admitted.layout.chains["a"].live


def test_a_bug_outside_the_placer_stalls_only_what_changed(monkeypatch):
    background = BackgroundAdmission(Settings())
    running = answer(background, Layout(), requests(chain("old"))).layout
    monkeypatch.setattr(admission, "admit", lambda *_: 1 / 0)
    wanted = requests(chain("old"), chain("new"), chain("invalid", element("a", "gone")))
    admitted = answer(background, running, wanted)
    assert admitted.layout.chains == running.chains
    assert {name: why.reason for name, why in admitted.refused.items()} == {
        "new": "PlacementFailed",
        "invalid": "ProfileNotFound",
    }
    assert "ZeroDivisionError" in admitted.refused["new"].message
    assert not admitted.pending


def test_an_answer_that_a_later_step_loses_is_given_again():
    background, wanted = BackgroundAdmission(Settings()), requests(chain("a"))
    assert list(answer(background, Layout(), wanted).layout.chains) == ["a"]
    with pytest.raises(ZeroDivisionError), background.redo_on_error():
        raise ZeroDivisionError
    assert list(answer(background, Layout(), wanted).layout.chains) == ["a"]
