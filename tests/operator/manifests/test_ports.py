import pytest

from testbed.manifests import chain, element, requests

PODS = {"selector": {"matchLabels": {"app": "shop"}}}
VXLAN = {"vxlan": {}}


def request(*elements, pods=None, **spec):
    return requests(chain("c", *elements, ingress={"pods": PODS | (pods or {})}, **spec))["c"]


@pytest.mark.parametrize("spec", [{}, {"egress": {}}, {"egress": {"mtu": 1450}}])
def test_without_an_egress_port_pods_are_at_both_ends(spec):
    ingress, _, egress = request(**spec).chain.steps
    assert ingress.work == egress.work
    assert (egress.work.kind, egress.work.gateway) == ("pods", False)


def test_a_gateway_takes_its_next_hop_from_its_nat_unless_it_has_its_own():
    nat = element("nat", "nat", config={"nextHop": "192.0.2.254"})
    for pods, expected in (({}, "192.0.2.254"), ({"nextHop": "192.0.2.7"}, "192.0.2.7")):
        port = request(nat, pods=pods, egress=VXLAN).chain.steps[0].work
        assert (port.gateway, str(port.next_hop)) == (True, expected)


def test_the_selector_is_no_part_of_the_route():
    other = {"selector": {}, "peers": ["10.0.0.0/8"], "onFailure": "bypass"}
    assert request().chain.steps == request(pods=other).chain.steps


@pytest.mark.parametrize(
    ("pods", "spec", "field"),
    [
        ({"peers": ["10.0.0.1/8"]}, {}, ("peers", 0)),
        ({"except": ["::/0", "1.2.3"]}, {}, ("except", 1)),
        ({"nextHop": "192.0.2.1"}, {}, ("nextHop",)),
        ({"nextHop": "192.0.2.0/24"}, {"egress": VXLAN}, ("nextHop",)),
        ({"selector": {"matchLabels": {"a b": "c"}}}, {}, ("selector", "matchLabels", "a b")),
    ],
)
def test_a_bad_field_is_named(pods, spec, field):
    (problem,) = request(pods=pods, **spec).problems
    assert (problem.reason, problem.field) == ("InvalidSpec", ("spec", "ingress", "pods", *field))


def test_only_an_interface_without_an_mtu_follows_its_own():
    ports = {
        "ingress": {"interface": {"name": "in0"}},
        "egress": {"interface": {"name": "out0"}, "mtu": 1450},
    }
    ingress, _, egress = requests(chain("c", **ports))["c"].chain.steps
    assert (ingress.work.follows_mtu, egress.work.follows_mtu) == (True, False)
    assert requests(chain("c"))["c"].chain.steps[0].work.mtu == 1450


def test_only_the_mode_xdp_asks_for_xdp_and_a_pool_without_a_mode_keeps_its_json():
    plain = requests(chain("c", ingress={"interface": {"name": "in0"}}))["c"].chain
    xdp = requests(chain("c", ingress={"interface": {"name": "in0", "mode": "XDP"}}))["c"].chain
    assert (plain.steps[0].work.xdp, xdp.steps[0].work.xdp) == (False, True)
    assert '"interfaces":[{"name":"in0","network":null}]' in plain.pool.model_dump_json()
    assert plain.pool.key != xdp.pool.key
