from unittest import mock

import pytest

from coco.api import costs
from coco.control.observe.stored_costs import with_stored_costs
from testbed.manifests import chain, element, profile, requests
from tests.support.layouts import AdmittedChains

OLD = [costs.RELEASED[kind] for kind in ("vxlan", "firewall", "vxlan")]
NEW = [costs.PORTS["vxlan"], costs.ELEMENTS["firewall"], costs.PORTS["vxlan"]]


@pytest.fixture
def layout():
    """As the release has stored it."""
    namespace = AdmittedChains()
    with (
        mock.patch.dict(costs.PORTS, costs.RELEASED),
        mock.patch.dict(costs.ELEMENTS, firewall=OLD[1]),
    ):
        namespace.apply(chain("c", element("a", "firewall")))
    return namespace.layout


def costs_of(layout, *manifests):
    (request,) = with_stored_costs(requests(*manifests), layout).values()
    return [step.cost for step in request.chain.steps]


@pytest.mark.parametrize("config", [None, {"default": "drop"}])
def test_a_chain_keeps_its_costs_while_it_need_not_be_placed_again(layout, config):
    assert costs_of(layout, chain("c", element("a", "firewall", config=config))) == OLD


def test_a_new_or_resized_chain_gets_todays_costs(layout):
    assert costs_of(layout, chain("other", element("a", "firewall"))) == NEW
    assert costs_of(layout, chain("c", element("a", "firewall"), throughput="2MB/s")) == NEW
    assert costs_of(layout, chain("c", element("b", "firewall"))) == NEW


def test_a_users_own_profile_is_never_overruled(layout):
    ingress, own, _ = costs_of(layout, profile("p", 0.01), chain("c", element("a", "p")))
    assert (ingress, own.per_mbps) == (NEW[0], 0.01)
