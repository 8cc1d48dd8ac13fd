import json

import pytest

from testbed.cluster import constants, lifecycle
from testbed.cluster.shell import helm, kubectl, wait_for
from testbed.manifests import chain, element, profile
from testbed.namespace import operator

CHART = constants.CHECKOUT / "charts/coco"
CRD = "servicechains.coco-sfc.io"


def test_the_chart_lints():
    assert "0 chart(s) failed" in helm("lint", "--strict", CHART).stdout


@pytest.mark.parametrize("value", ["maxCores=0", "headroom=2", "maxcores=3", "image.pullPolicy=x"])
def test_bad_values_are_refused(value):
    assert "schema" in helm("template", CHART, "--set", value, check=False).stderr


@pytest.mark.parametrize(
    ("action", "answer"),
    [
        ("create pods", "yes"),
        ("get secrets", "no"),
        ("list secrets", "no"),
        ("patch secrets", "no"),
        ("patch servicechains", "no"),
        ("create pods --subresource=exec", "no"),
        ("get nodes --subresource=proxy", "no"),
    ],
)
def test_the_operator_has_only_the_rights_that_it_needs(action, answer):
    account = f"--as=system:serviceaccount:{constants.NAMESPACE}:coco-operator"
    assert kubectl("auth", "can-i", *action.split(), account, check=False).stdout.strip() == answer


def test_an_upgrade_brings_new_crds_and_settings_and_restarts_no_core(space, image_tag):
    def short_names():
        return json.loads(kubectl("get", "crd", CRD, "-o", "json").stdout)["spec"]["names"][
            "shortNames"
        ]

    space.apply(profile("p", 0.3), chain("c", element("a", "p"), element("b", "p")))
    assert space.wait("c")["status"]["cores"] == 1
    before = space.pods()
    kubectl(
        "patch", "crd", CRD, "--type=merge", "-p", '{"spec": {"names": {"shortNames": ["old"]}}}'
    )
    try:
        lifecycle.install(image_tag, "--set=headroom=0.5,maxCores=2")
        assert "sfc" in short_names()
        wait_for("two cores", lambda: space.wait("c")["status"]["cores"] == 2)
        assert before.items() < space.pods().items()
        space.apply(chain("more", element("a", "p")))
        space.wait("more", "Stalled", reason="NoRoom")
    finally:
        lifecycle.install(image_tag)
    assert "Traceback" not in operator("logs", "deployment/coco-operator")
