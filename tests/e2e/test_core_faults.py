"""Core pods are deleted, crash, are drained and lose their node, with traffic flowing."""

import time

import pytest

from testbed.cluster import node
from testbed.cluster.shell import kubectl, wait_for
from testbed.namespace import condition, leader, operator_down
from tests.e2e.support.chains import filler, pod_with, start_web
from tests.e2e.support.hosts import assert_intact


def healed(space, pod):
    """Waits until the chain is Ready without this pod."""

    def check():
        chain = space.get("chain", "web")
        cores = {replica["core"] for replica in chain["status"]["elements"]}
        pods = space.pods()
        same = any(pods[core][0] == pod["metadata"]["uid"] for core in cores & pods.keys())
        return not same and cores <= pods.keys() and condition(chain, "Ready")["status"] == "True"

    wait_for("the chain to heal", check, 90)


def restarts(space, pod):
    return space.pods()[pod["metadata"]["name"]][1]


def test_a_deleted_pod_hands_over_to_its_successor(space, hosts, note):
    start_web(space, hosts)
    pod, pings, started = pod_with(space, "log"), hosts.begin_pings(), time.monotonic()
    space.kubectl("delete", "pod", pod["metadata"]["name"], "--wait=false")
    space.wait("web", status="False")
    healed(space, pod)
    note("pod deleted: Ready again", time.monotonic() - started, "<= 15")
    wait_for("the old pod to go", lambda: pod["metadata"]["name"] not in space.pods())
    lost, silence = pings.end()
    note("pod deleted: longest silence", silence)
    assert lost == 0
    assert pod_with(space, "log")["status"]["podIP"] != pod["status"]["podIP"]
    assert space.metric("coco_element_events_total", event="flows_adopted") > 0
    assert "is being deleted" in space.event("web", "CoreReplaced")["message"]


@pytest.mark.parametrize("flags", [(), ("--force", "--grace-period=0")], ids=["gently", "by force"])
def test_a_deleted_pod_makes_way_when_no_cpu_is_free(space, hosts, note, flags):
    start_web(space, hosts, filler())
    pod, pings, started = pod_with(space, "log"), hosts.begin_pings(), time.monotonic()
    others = {name: p for name, p in space.pods().items() if name != pod["metadata"]["name"]}
    space.kubectl("delete", "pod", pod["metadata"]["name"], "--wait=false", *flags)
    space.wait("web", status="False")
    healed(space, pod)
    name = f"pod deleted{' by force' * bool(flags)}, no CPU free"
    note(f"{name}: Ready again", time.monotonic() - started, "<= 15")
    note(f"{name}: longest silence", pings.end()[1])
    assert others.items() < space.pods().items()
    assert_intact(hosts.transfer())


def test_a_container_that_crashes_comes_back_and_then_is_replaced(space, hosts, note):
    start_web(space, hosts)
    pod = pod_with(space, "log")
    for name in ("container crashes", "container crashes again"):
        pings, started = hosts.begin_pings(), time.monotonic()
        node.signal_container(pod_with(space, "log"), "KILL")
        space.wait("web", status="False")
        space.wait("web")
        note(f"{name}: Ready again", time.monotonic() - started, "<= 15")
        note(f"{name}: longest silence", pings.end()[1])
        if "again" not in name:
            assert restarts(space, pod) == 1
    assert "keeps crashing" in space.event("web", "CoreReplaced")["message"]


def test_a_crashed_container_needs_no_operator(space, hosts, note):
    start_web(space, hosts)
    pod = pod_with(space, "filter")
    with operator_down():
        pings = hosts.begin_pings()
        node.signal_container(pod, "KILL")
        wait_for("the restart", lambda: restarts(space, pod) == 1)
        note("container crashes, operator down: longest silence", pings.end()[1], "<= 15")
        assert_intact(hosts.transfer())
        assert hosts.transfer(23) == ["closed"]


def test_a_drain_hands_state_over_first_and_ends_also_without_room(space, hosts, note):
    start_web(space, hosts)
    drained = []
    try:
        pings, transfer = hosts.begin_pings(), hosts.begin_transfer(megabytes=500, rate=0.5)
        drained.append(pod_with(space, "log")["spec"]["nodeName"])
        started = time.monotonic()
        kubectl("drain", drained[-1], "--ignore-daemonsets", "--timeout=60s")
        note("drain: ends", time.monotonic() - started)
        space.wait("web")
        lost, silence = pings.end()
        note("drain: longest silence", silence)
        assert lost == 0
        assert_intact(hosts.end_transfer(transfer))
        assert space.metric("coco_element_events_total", event="flows_adopted") > 0

        drained.append(pod_with(space, "log")["spec"]["nodeName"])
        started = time.monotonic()
        kubectl("drain", drained[-1], "--ignore-daemonsets", "--timeout=60s")
        note("drain, no CPU free: ends", time.monotonic() - started)
        space.wait("web", status="False", reason="InsufficientCPU")
        assert space.event("web", "NoHandover")["type"] == "Warning"
    finally:
        kubectl("uncordon", *drained)
    space.wait("web")
    wait_for("a ping to pass", hosts.ping, 30)


@pytest.mark.soak
def test_a_lost_nodes_cores_are_placed_anew_once_it_is_not_ready(space, hosts, note):
    def ready():
        path = 'jsonpath={.status.conditions[?(@.type=="Ready")].status}'
        return kubectl("get", "node", lost, "-o", path).stdout == "True"

    hosts.route_through(leader()["status"]["hostIP"])
    start_web(space, hosts)
    pod, pings = pod_with(space, "log"), hosts.begin_pings()
    with node.unplugged(lost := pod["spec"]["nodeName"]):
        space.wait("web", status="False", reason="CoreUnreachable")
        wait_for("the node to be NotReady", lambda: not ready())
        started = time.monotonic()
        healed(space, pod)
        note("node lost: Ready again after NotReady", time.monotonic() - started)
        note("node lost: longest silence", pings.end()[1])
        assert "node that is not ready" in space.event("web", "CoreReplaced")["message"]
        assert_intact(hosts.transfer())
    wait_for("the node to return", ready)
    wait_for("its pod to go", lambda: pod["metadata"]["name"] not in space.pods())
    assert hosts.ping()
