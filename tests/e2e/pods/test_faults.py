"""The agent, the operator and the cores restart, move and go, with traffic flowing."""

import contextlib

from testbed.cluster import constants, lifecycle, node
from testbed.cluster.shell import helm, kubectl, wait_for
from testbed.manifests import chain, element, profile
from testbed.namespace import AGENT, condition, leader, operator, operator_down, operator_metrics
from testbed.workloads import SELECTED, pod, pods_chain

WHOLE = {"lost": 0, "connected": True}
PASSES = "coco_operator_pass_seconds_count"
DAEMON_SET = "daemonset/coco-agent"


def start(space, pods, **settings):
    """Returns the addresses of an attached pod and of a plain one."""
    space.apply(pods_chain(**settings))
    space.wait("shop")
    addresses = pods.start(pod("a", SELECTED), pod("peer"))
    pods.attached("a")
    return addresses


def is_steered(pods, name, peer):
    return pods.run(name, "connect", peer, 2525, 0, 1) is None


@contextlib.contextmanager
def agents_down():
    def select_nodes(value):
        selector = (
            f'{{"spec": {{"template": {{"spec": {{"nodeSelector": {{"none": {value}}}}}}}}}}}'
        )
        operator("patch", DAEMON_SET, "--type=merge", "-p", selector)

    select_nodes('"none"')
    try:
        wait_for("the agents to stop", lambda: not operator("get", "pods", "-l", AGENT, "-oname"))
        yield
    finally:
        select_nodes("null")
        operator("rollout", "status", DAEMON_SET, "--timeout=2m")


@contextlib.contextmanager
def core_frozen(space):
    (core,) = space.items("pods")
    node.signal_container(core, "SIGSTOP")
    try:
        yield
    finally:
        node.signal_container(core, "SIGCONT")


def test_restarting_the_agent_and_the_operator_loses_nothing(space, pods):
    a, peer = start(space, pods)
    streams = pods.begin("a", "stream", peer), pods.begin("peer", "stream", a)
    # The last good version keeps its pods, though the edit that is refused selects none.
    space.apply(chain("shop", element("a", "unknown")))
    space.wait("shop", "Stalled")
    (attachments,) = space.items("attachmentsets")
    operator("rollout", "restart", DAEMON_SET, "deployment/coco-operator")
    for name in (DAEMON_SET, "deployment/coco-operator"):
        operator("rollout", "status", name, "--timeout=2m")
    wait_for("a leader", lambda: leader() and operator_metrics().get(PASSES, 0) > 2)
    (now,) = space.items("attachmentsets")
    assert (now["spec"], now["metadata"]["generation"]) == (
        attachments["spec"],
        attachments["metadata"]["generation"],
    )
    space.apply(pods_chain())
    space.wait("shop")
    pods.start(pod("b", SELECTED))  # It shows that both work again.
    pods.attached("a", "b")
    assert [pods.end(stream) for stream in streams] == [WHOLE, WHOLE]
    assert is_steered(pods, "a", peer)


def test_without_an_agent_pods_stay_attached_and_only_those_with_bypass_start(space, pods):
    _, peer = start(space, pods)
    space.apply(pods_chain(name="lenient", labels={"app": "lenient"}, onFailure="bypass"))
    space.wait("lenient")
    with agents_down():
        space.apply(pod("b", SELECTED))
        pods.start(pod("c", {"app": "lenient"}))
        assert "Waiting for coco-sfc" in pods.log("b", "coco-gate")
        assert space.get("pod", "b")["status"]["phase"] == "Pending"
        assert is_steered(pods, "a", peer)
        assert not is_steered(pods, "c", peer)
        waiting = space.wait("lenient", status="False", reason="Attaching")
        assert "pod c waits for the agent on node" in condition(waiting, "Ready")["message"]
        assert waiting["status"]["pods"] == {"selected": 1, "attached": 0}
    pods.attached("a", "b")
    pods.attached("c", chain_name="lenient")
    assert is_steered(pods, "c", peer)


def test_while_the_chain_is_down_traffic_is_dropped_unless_it_may_bypass(space, pods):
    _, peer = start(space, pods)
    space.apply(pods_chain(name="lenient", labels={"app": "lenient"}, onFailure="bypass"))
    space.wait("lenient")
    (c,) = pods.start(pod("c", {"app": "lenient"}))
    pods.attached("c", chain_name="lenient")
    with operator_down():
        with core_frozen(space):
            assert pods.run("c", "connect", peer, 2525) == c
            assert pods.run("a", "connect", peer, 8080, 0, 1) is None
        wait_for("steering to resume", lambda: is_steered(pods, "c", peer), 30)
        assert pods.run("a", "connect", peer)

        space.kubectl("delete", "chain", "shop")
        wait_for("the pod to be detached", lambda: pods.devices("a") == ["eth0", "lo"], 30)
    wait_for("its gate to open", lambda: space.get("pod", "a")["metadata"]["labels"] == SELECTED)


def test_a_drained_core_loses_no_packet(space, pods):
    a, peer = start(space, pods)
    streams = pods.begin("a", "stream", peer), pods.begin("peer", "stream", a)
    (core,) = space.items("pods")
    name = core["spec"]["nodeName"]
    try:
        kubectl("drain", name, "--pod-selector=app.kubernetes.io/component=core", "--timeout=90s")
    finally:
        kubectl("uncordon", name)
    pods.attached("a")
    assert [pods.end(stream) for stream in streams] == [WHOLE, WHOLE]
    assert space.metric("coco_element_events_total", event="flows_adopted") > 0


def test_push_aside_and_scale_out_lose_no_packet(settings, space, pods):
    # Only three cores fit on the nodes. A move that also needed a fourth would never complete.
    settings("--set=maxCores=3,scaling.cooldownSeconds=2,scaling.trustProfiles=true")
    elements = element("filter", "filter"), element("log", "log"), element("ids", "ids")
    # A dear filter gets a core to itself, and keeps it when it turns cheap.
    space.apply(
        profile("filter", 0.3),
        profile("log", 0.19, "logger"),
        profile("ids", 0.19, "analyzer"),
        pods_chain(*elements, spec={"throughput": "2MB/s"}),
    )
    space.wait("shop")
    _, peer = pods.start(pod("a", SELECTED), pod("peer"))
    space.apply(profile("filter", 0.02))
    wait_for("the edit", lambda: space.wait("shop")["status"]["elements"][0]["cpuLimit"] == "40m")
    streams = []
    # Each stream is 0.35 MB/s, counting both directions, and so 0.14 of a core. Eight overload the
    # core of the log and the ids. Fifteen need clearly more than two cores, and less than three.
    for count, reason in ((8, "PushAside"), (7, "ScaleOut")):
        streams += [pods.begin("a", "stream", peer, 175_000) for _ in range(count)]
        space.event("shop", reason)
    wait_for("a third core", lambda: space.wait("shop")["status"]["cores"] == 3)
    wait_for("the handover", lambda: not space.layout()["chains"]["shop"]["previous"])
    assert [pods.end(stream) for stream in streams] == [WHOLE] * len(streams)


def test_uninstalling_leaves_each_pod_as_it_was(settings, space, pods, image_tag):
    a, peer = start(space, pods)
    stream = pods.begin("a", "stream", peer)
    helm("uninstall", constants.RELEASE, "-n", constants.NAMESPACE, "--wait", "--timeout=2m")
    wait_for("the pod to be detached", lambda: pods.devices("a") == ["eth0", "lo"], 30)
    assert pods.end(stream)["connected"]
    assert pods.run("a", "connect", peer, 2525) == a
    assert space.get("pod", "a")["metadata"]["labels"] == SELECTED

    lifecycle.install(image_tag, "--set=agent.enabled=false")
    stalled = space.wait("shop", "Stalled", reason="AgentMissing")
    assert "--set agent.enabled=true" in condition(stalled, "Stalled")["message"]
