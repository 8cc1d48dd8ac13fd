import pytest

from coco.api.pods import Pods
from coco.control.decide.pod_selection import Claim, select
from coco.control.workloads import Workload
from coco_elements.protocol.plan import MOST_PODS


def claim(name, selector=None, admitted=True, **more):
    selector = {"matchLabels": {"app": "shop"}} if selector is None else selector
    return Claim(name, Pods.model_validate({"selector": selector, **more}), admitted)


def pod(name, labels=None, **more):
    fields = {"node": "n", "address": "10.0.0.1", "has_gate": True, "gate_label": "drop"} | more
    return Workload(name, name, frozenset(({"app": "shop"} | (labels or {})).items()), **fields)


def selection(claims, *pods):
    return select(claims, {item.uid: item for item in pods})


def names(found):
    return {chain: [item.name for item in pods] for chain, pods in found.pods.items()}


@pytest.mark.parametrize(
    ("operator", "values", "expected"),
    [
        ("In", ["web", ""], ["empty", "web"]),
        ("NotIn", ["web"], ["db", "empty", "none"]),
        ("Exists", None, ["db", "empty", "web"]),
        ("DoesNotExist", None, ["none"]),
    ],
)
def test_expressions_mean_what_they_do_in_kubernetes(operator, values, expected):
    selector = {"matchExpressions": [{"key": "tier", "operator": operator, "values": values}]}
    pods = [pod(tier or "empty", {"tier": tier}) for tier in ("web", "db", "")]
    assert names(selection([claim("c", selector)], *pods, pod("none"))) == {"c": expected}


def test_the_oldest_admitted_chain_holds_a_pod():
    found = selection([claim("refused", admitted=False), claim("old"), claim("new")], pod("a"))
    assert names(found) == {"old": ["a"], "new": []}
    assert [(notice.chain, notice.message) for notice in found.notices] == [
        ("new", "pod a is not attached: the older chain old holds it")
    ]


def test_a_pod_without_an_address_is_waited_for_and_one_without_ipv4_is_passed_over():
    found = selection(
        [claim("c")], pod("a", address=None), pod("b", address=None, ipv6_address="::2")
    )
    assert names(found) == {"c": []}
    assert [notice.pod_uid for notice in found.notices] == ["b"]
    assert found.gate_labels == {"b": None}


def test_past_the_limit_running_pods_keep_their_place():
    running = [pod(f"running-{number}", running=True) for number in range(MOST_PODS)]
    found = selection([claim("c")], pod("a"), *running)
    assert set(found.pods["c"]) == set(running)
    (notice,) = found.notices
    assert notice.message.endswith(f"already has {MOST_PODS} pods, which is the limit")


def test_a_gate_stays_closed_just_as_long_as_a_chain_asks_for_the_pod():
    pods = pod("closed"), pod("open", gate_label=None), pod("no", has_gate=False, gate_label=None)
    assert selection([claim("c", admitted=False)], *pods).gate_labels == {"open": "drop"}
    bypass = selection([claim("c", onFailure="bypass")], *pods)
    assert bypass.gate_labels == {"closed": "bypass", "open": "bypass"}
    assert selection([], *pods).gate_labels == {"closed": None}
