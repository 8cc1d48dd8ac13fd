import pytest

from coco.control.backend import CoreState
from coco.control.decide import image_support
from coco.control.steps import Observation
from coco_elements import features
from testbed.manifests import chain, element, requests
from tests.support.layouts import AdmittedChains

# Each of these stands for a feature that was added after the release.
USERS = {
    "nat": chain("c", element("a", "nat")),
    "classifier.rules.dstPorts": chain(
        "c", element("a", config={"rules": [{"action": "allow", "dstPorts": 80}]})
    ),
    "classifier.default=drop": chain("c", element("a", config={"default": "drop"})),
    "nsh": chain("c", ingress={"nsh": {"spi": 1}}),
    "vxlan.allowedSources": chain("c", ingress={"vxlan": {"allowedSources": ["10.0.0.0/8"]}}),
}


@pytest.fixture(autouse=True)
def added(monkeypatch):
    monkeypatch.setattr(features, "ADDED", frozenset(USERS))


def problems(edit, listed=(), **state):
    namespace = AdmittedChains()
    namespace.apply(chain("c"))
    cores, known = {"core-1": CoreState(**state)}, {"core-1": frozenset(listed)}
    observation = Observation(0, requests(edit), cores, features=known)
    return image_support.hold_back(namespace.layout, observation)["c"].problems


@pytest.mark.parametrize("feature", USERS)
def test_an_edit_is_held_back_until_the_cores_list_its_feature(feature):
    (problem,) = problems(USERS[feature], USERS.keys() - {feature})
    assert problem.reason == "UnsupportedByImage"
    assert f"does not support {feature};" in problem.message
    assert problems(USERS[feature], {feature}) == ()


def test_an_edit_that_uses_nothing_new_goes_ahead():
    assert problems(chain("c", element("a", config={"default": "allow"}))) == ()


def test_an_edit_that_also_changes_the_image_goes_ahead():
    assert problems(chain("c", element("a", "nat"), image="rebuilt:2")) == ()


def test_an_edit_waits_for_an_upgrade_that_is_under_way():
    (problem,) = problems(USERS["nat"], outdated=True)
    assert problem.reason == "Updating"
