"""What cannot be had is refused at `kubectl apply`, or shows as a condition and an Event."""

import pytest

from testbed.cluster.shell import kubectl, wait_for
from testbed.manifests import chain, element, profile, text
from testbed.namespace import condition
from tests.e2e.support.chains import TRAFFIC
from tests.support.schema_cases import ACCEPTED, REFUSED


def try_out(resource):
    return kubectl("apply", "--dry-run=server", "-f", "-", input=text(resource), check=False)


@pytest.mark.parametrize("case", ACCEPTED)
def test_the_api_server_accepts(case):
    done = try_out(ACCEPTED[case])
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("case", REFUSED)
def test_the_api_server_refuses(case):
    resource, words = REFUSED[case]
    done = try_out(resource)
    assert done.returncode == 1
    assert words in done.stderr


def assert_stalled(space, name, reason, words):
    stalled = space.wait(name, "Stalled", reason=reason)
    assert words in condition(stalled, "Stalled")["message"]
    assert [condition(stalled, kind)["status"] for kind in ("Ready", "Reconciling")] == [
        "False"
    ] * 2
    event = space.event(name, reason)
    assert event["type"] == "Warning"
    assert words in event["message"]


def test_bad_chains_stall_and_the_good_one_runs_on(space):
    quota = {"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "cores"}}
    space.apply(quota | {"spec": {"hard": {"requests.cpu": "1"}}})
    space.apply(chain("good", element("ids", shared=True), **TRAFFIC))
    space.wait("good")
    pods = space.pods()
    space.apply(
        chain("lost", element("a", "later")),
        chain("typo", element("a", config={"rules": [{"action": "drop", "dstPorts": 70000}]})),
        chain("rival", element("ids", shared=True, config={"default": "drop"})),
        profile("heavy", 0.5),
        chain("big", element("a", "heavy"), element("b", "heavy")),
    )
    assert_stalled(space, "lost", "ProfileNotFound", "no ElementProfile later")
    assert_stalled(space, "typo", "InvalidConfig", "config.rules[0].dstPorts: 70000")
    assert_stalled(space, "rival", "SharedElementConflict", "chain good about the config")
    assert_stalled(space, "big", "NoRoom", "budget of 1 core")
    assert_stalled(space, "big", "NoRoom", "requests.cpu in the ResourceQuota cores")
    assert condition(space.get("chain", "good"), "Ready")["status"] == "True"
    columns = space.kubectl("get", "sfc", "good").stdout.split()
    assert columns[:5] == ["NAME", "READY", "REASON", "THROUGHPUT", "CORES"]
    assert columns[8:13] == ["good", "True", "Running", "1MB/s", "1"]

    space.apply(chain("good", element("ids", shared=True, config={"oops": 1}), **TRAFFIC))
    assert_stalled(space, "good", "InvalidConfig", "the last good version runs on")
    sent = space.metric("coco_chain_packets_out_total", chain="good")
    wait_for("packets", lambda: space.metric("coco_chain_packets_out_total", chain="good") > sent)
    assert space.pods() == pods

    space.apply(profile("later", 0.001), quota | {"spec": {"hard": {"requests.cpu": "3"}}})
    space.wait("lost")
    space.wait("big")
    assert pods.items() < space.pods().items()
    space.kubectl("delete", "chain", "big")
    wait_for("its pods to go", lambda: space.pods() == pods)
    assert {s["metadata"]["name"] for s in space.items("services")} == {
        "lost-ingress",
        "lost-egress",
    }


def test_a_null_field_gets_a_warning_and_a_named_rule_a_counter(space):
    def with_source(src):
        rule = {"name": "all udp", "action": "Accept", "protocol": ["udp"], "src": src}
        return chain("c", element("a", config={"default": "deny", "rules": [rule]}), **TRAFFIC)

    space.kubectl("create", "-f", "-", input=text(with_source(None)))
    assert condition(space.wait("c"), "ConfigComplete")["status"] == "False"
    event = space.event("c", "NullField")
    assert event["type"] == "Warning"
    assert "config.rules[0].src: is null" in event["message"]
    wait_for("hits", lambda: space.metric("coco_rule_hits_total", rule="all udp") > 0)
    space.apply(with_source("any"))
    assert not condition(space.wait("c"), "ConfigComplete")


def test_waiting_names_its_cause(space):
    space.kubectl("create", "service", "clusterip", "taken-ingress", "--tcp=80")
    space.apply(
        chain("nowhere", nodeSelector={"no-such": "node"}),
        chain("unknown", image="localhost/no-such-image:1"),
        chain("taken", egress={"vxlan": {"remote": "nobody.nowhere.svc.cluster.local"}}),
    )
    for name, reason in (
        ("nowhere", "Unschedulable"),
        ("unknown", "ImagePullFailed"),
        ("taken", "ServiceRefused"),
    ):
        space.wait(name, "Reconciling", reason=reason)
        assert space.event(name, reason)["type"] == "Warning"
    assert space.get("service", "taken-ingress")["spec"]["ports"][0]["port"] == 80
    space.wait("taken", "RemotesResolved", "False")
    space.apply(chain("taken", egress={"vxlan": {"remote": f"taken-egress.{space.name}.svc"}}))
    space.kubectl("delete", "service", "taken-ingress")
    assert not condition(space.wait("taken"), "RemotesResolved")


def test_a_pod_that_a_quota_refuses_is_named(space):
    # The budget cannot see through a scope selector, so it is the API server that refuses.
    scope = {"matchExpressions": [{"scopeName": "NotTerminating", "operator": "Exists"}]}
    quota = {"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "none"}}
    space.apply(quota | {"spec": {"hard": {"pods": "0"}, "scopeSelector": scope}}, chain("c"))
    refused = space.wait("c", "Reconciling", reason="QuotaExceeded")
    assert "exceeded quota: none" in condition(refused, "Ready")["message"]
    space.kubectl("delete", "resourcequota", "none")
    space.wait("c")


def test_a_core_of_two_cpus_asks_for_both(space):
    """No node here has two to hand out. The tests of `coco run` run such a core."""
    elements = element("a", "p"), element("b", "p")
    space.apply(profile("p", 0.6), chain("c", *elements, cpusPerCore=2))
    waiting = space.wait("c", "Reconciling", reason="InsufficientCPU")
    (pod,) = space.items("pods")
    assert pod["status"]["qosClass"] == "Guaranteed"
    assert pod["spec"]["containers"][0]["resources"]["limits"] == {"cpu": "2", "memory": "1Gi"}
    assert {e["core"] for e in waiting["status"]["elements"]} == {pod["metadata"]["name"]}


def test_cores_that_exchange_traffic_share_a_node(space):
    """Left to itself, the scheduler would give the second core an empty node."""
    elements = element("a", "p"), element("b", "p")
    space.apply(profile("p", 0.41), chain("c", *elements, cpuPolicy="Shared"))
    replicas = space.wait("c")["status"]["elements"]
    assert len({replica["core"] for replica in replicas}) == 2
    assert len({replica["node"] for replica in replicas}) == 1


def test_a_shared_core_follows_its_reservation_without_a_restart(space):
    def request():
        (pod,) = space.items("pods")
        return int(pod["status"]["containerStatuses"][0]["resources"]["requests"]["cpu"][:-1])

    space.apply(profile("p", 0.1), chain("light", element("a", "p"), cpuPolicy="Shared"))
    assert space.wait("light")["status"]["elements"][0]["cpus"] == "0-1"
    before = space.pods()
    assert 100 <= request() < 200
    space.apply(profile("p", 0.3))  # The request adds the ports, and a margin of a fifth.
    wait_for("the new request", lambda: 300 <= request() < 400)
    assert space.pods() == before


def test_a_config_of_a_megabyte_runs(space):
    rules = [
        {"action": "drop", "src": f"10.{i >> 8}.{i & 255}.0/24", "dstPorts": i}
        for i in range(18_000)
    ]
    rules.append({"action": "drop", "protocol": "udp"})
    big = chain("big", element("a", config={"rules": rules}), **TRAFFIC)
    space.kubectl("apply", "--server-side", "-f", "-", input=text(big))
    space.wait("big")
    wait_for("the last rule to match", lambda: space.metric("coco_drops_total", reason="denied"))
