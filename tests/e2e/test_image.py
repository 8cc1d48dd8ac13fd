"""The image may have another Python than the checkout, and with it another major PuLP."""

import json

import pytest

from benchmarks.support import instances
from testbed.cluster import constants
from testbed.cluster.shell import kubectl
from testbed.manifests import chain, element, profile, text

THREE = [element(name, "p") for name in "abc"]
CASES = {
    "a hub": (*instances.PROFILES, *instances.hub(60, 1, both_ends=True)),
    "replicas": (profile("p", 1.8), chain("c", element("a"), element("b", "p"), element("c"))),
    "the paper's programme": (profile("p", 0.19), *(chain(name, *THREE) for name in "xyz")),
}


@pytest.mark.parametrize("name", CASES)
def test_it_places_as_the_checkout_does(space, tmp_path, name):
    (path := tmp_path / "chains.yaml").write_text(text(*CASES[name]))
    flags = f"--cores={3 if name == 'replicas' else 2}", "--model=paper", "-o", "json"
    inside = "-n", constants.NAMESPACE, "exec", "-i", "deployment/coco-operator", "--"
    there = json.loads(kubectl(*inside, "coco", "plan", "-", *flags, input=path.read_text()).stdout)
    here = json.loads(space.shell("coco", "plan", path, *flags).stdout)
    assert there["optimal"]
    assert there["crossingMBps"] == pytest.approx(here["crossingMBps"])
