"""Pods come and go behind a chain, and nothing else about them changes."""

import json

import pytest

from testbed.cluster import constants, network
from testbed.cluster.shell import kubectl, run, wait_for
from testbed.manifests import element
from testbed.namespace import condition
from testbed.workloads import SELECTED, container, firewall, pod, pods_chain
from tests.e2e.support.hosts import CLIENT


def service(name, labels, **spec):
    spec |= {"selector": labels, "ports": [{"port": 8080}]}
    return {"apiVersion": "v1", "kind": "Service", "metadata": {"name": name}, "spec": spec}


def test_pods_keep_their_addresses_services_and_dns(space, pods):
    log = element("flows", "logger", config={"idleSeconds": 1})
    chain = pods_chain()
    chain["spec"]["elements"].append(log)
    space.apply(chain, service("a", {"name": "a"}), service("peer", {"name": "peer"}))
    space.wait("shop")
    a, b, peer = pods.start(
        pod("a", SELECTED | {"name": "a"}), pod("b", SELECTED), pod("peer", {"name": "peer"})
    )
    status = pods.attached("a", "b")["status"]
    assert status["pods"] == {"selected": 2, "attached": 2}
    assert "2 selected, 2 attached: a, b" in space.shell("kubectl", "coco", "status").stdout

    assert pods.run("a", "connect", "peer", 8080, 10_000_000) == a
    assert pods.run("peer", "connect", "a", 8080, 10_000_000) == peer
    assert pods.run("b", "connect", a, 8081, 10_000_000) == b
    assert pods.run("a", "connect", "a")  # The node masquerades a pod that reaches itself.
    sizes = [0, 1422, 1423, 1472, 1473, 9000, 60_000]
    for client, server in (("a", peer), ("peer", a), ("a", b)):
        assert pods.run(client, "datagrams", server, *sizes) == sizes
    pods.execute("a", "ping", "-c3", "-i0.2", "-w20", "-Mdo", "-s1472", peer)
    for client, server in (("a", peer), ("peer", a)):
        assert pods.run(client, "connect", server, 2525, 0, 1) is None
    assert space.metric("coco_drops_total", reason="denied") >= 2

    def records():
        lines = space.kubectl("logs", "-l", "app.kubernetes.io/component=core", "--tail=-1").stdout
        found = [json.loads(line) for line in lines.splitlines() if '"dstPort": 8081' in line]
        return len(found) >= 2 and found

    assert {(r["pod"], r["peerPod"]) for r in wait_for("records", records)} == {("b", "a")}


def test_running_pods_attach_and_detach_and_their_connections_go_on(space, pods):
    a, peer = pods.start(pod("a"), pod("peer"))
    before, started = pods.devices("a"), space.get("pod", "a")["status"]["containerStatuses"]
    rules = [{"action": "allow", "from": "any", "dstPorts": port} for port in (8080, 5353)]
    space.apply(pods_chain(firewall(*rules, default="drop")))
    space.wait("shop")
    epoch = space.epoch("shop")
    streams = pods.begin("a", "stream", peer), pods.begin("peer", "stream", a)

    space.kubectl("label", "pod", "a", "app=shop")
    pods.attached("a")
    assert pods.run("a", "connect", peer, 8081, 0, 1) is None
    assert "pod a has no gate" in space.event("shop", "PodWithoutGate")["message"]

    space.apply(pods_chain(firewall(*rules, default="drop"), labels={"app": "other"}))
    pods.attached()
    wait_for("the devices to go", lambda: pods.devices("a") == before)
    assert pods.run("a", "connect", peer, 8081) == a

    space.kubectl("label", "pod", "a", "app=other", "--overwrite")
    pods.attached("a")
    assert space.epoch("shop") == epoch
    outgoing, incoming = map(pods.end, streams)
    assert outgoing["connected"]
    assert incoming["connected"]

    space.kubectl("delete", "chain", "shop")
    wait_for("the devices to go", lambda: pods.devices("a") == before)
    assert pods.run("a", "connect", peer, 8081) == a
    assert space.get("pod", "a")["status"]["containerStatuses"] == started


def test_probes_pass_under_default_drop_and_a_node_port_does_not(space, pods, hosts):
    space.apply(pods_chain(firewall(default="drop")), service("shop", SELECTED, type="NodePort"))
    space.wait("shop")
    probe = {"tcpSocket": {"port": "web"}, "periodSeconds": 1}
    ports = [{"name": "web", "containerPort": 8080}]
    main = container("main", "serve", ports=ports, readinessProbe=probe)
    pods.start(pod("a", SELECTED, main, nodeName=constants.node_name(1)))
    space.kubectl("wait", "--for=condition=Ready", "pod/a", "--timeout=60s")
    assert space.metric("coco_drops_total", reason="denied") == 0

    port = space.get("service", "shop")["spec"]["ports"][0]["nodePort"]

    def is_denied():
        # With this TTL and kube-proxy's masquerade, the SYN looks just like the kubelet's.
        target = f"TCP:{constants.node_address(1)}:{port},ip-ttl=65,connect-timeout=1"
        assert (
            run(*network.inside(CLIENT), "socat", "-T1", "-u", target, "-", check=False).stdout
            == ""
        )
        return space.metric("coco_drops_total", reason="denied")

    wait_for("the connection to be denied", is_denied, 30)


def test_some_pods_are_passed_over_with_an_event(space, pods):
    kubectl("label", "namespace", space.name, "pod-security.kubernetes.io/enforce-")
    space.apply(pods_chain(name="first"))
    space.wait("first")
    everything = pods_chain(name="second", labels={})
    space.apply(everything)
    space.wait("second")
    idle = container("main", command=["sleep", "infinity"])
    space.apply(pod("host", {}, idle, hostNetwork=True))
    pods.start(pod("a", SELECTED), pod("b"))
    pods.attached("a", chain_name="first")
    pods.attached("b", chain_name="second")
    (core,) = space.pods()
    expected = {
        "pod a is not attached: the older chain first holds it",
        "pod host is not attached: it uses its node's network",
        f"pod {core} is not attached: it is a core",
    }
    events = "events", "--field-selector=reason=PodPassedOver"
    wait_for("the Events", lambda: {e["message"] for e in space.get(*events)["items"]} == expected)
    assert "initContainers" not in space.get("pod", "host")["spec"]
    assert len(space.get("pod", "a")["spec"]["initContainers"]) == 1

    space.kubectl("delete", "chain", "first")
    pods.attached("a", "b", chain_name="second")
    assert pods.run("a", "connect", pods.address("b"), 2525, 0, 1) is None


def test_a_nat_without_an_egress_port_is_refused_and_new_pods_wait(space, pods):
    space.apply(pods_chain(element("nat", "nat")))
    refused = space.wait("shop", "Stalled", reason="InvalidSpec")
    assert "needs an egress port" in condition(refused, "Stalled")["message"]
    space.apply(pod("a", SELECTED))
    wait_for("the gate to say why", lambda: "Waiting for coco-sfc" in pods.log("a", "coco-gate"))
    space.kubectl("delete", "chain", "shop")
    assert pods.address("a")
    assert space.get("pod", "a")["metadata"]["labels"] == SELECTED


@pytest.mark.parametrize("limits", [None, {"cpu": "10m", "memory": "64Mi"}])
def test_the_gate_follows_the_selector_and_keeps_the_pods_class(space, pods, limits):
    chain = pods_chain(element("unknown", "unknown"))
    chain["spec"]["ingress"]["pods"]["selector"]["matchExpressions"] = [
        {"key": "tier", "operator": "In", "values": ["web", "api"]},
        {"key": "zone", "operator": "NotIn", "values": ["x"]},
        {"key": "owner", "operator": "Exists"},
        {"key": "skip", "operator": "DoesNotExist"},
    ]
    space.apply(chain)

    def admitted(labels):
        return pods.admitted(pod("a", labels, container("main", resources={"limits": limits})))

    matching = SELECTED | {"tier": "web", "owner": "me"}
    wait_for(
        "the API server to know the chain",
        lambda: (
            "initContainers" not in admitted(SELECTED)["spec"]
            and "initContainers" in admitted(matching)["spec"]
        ),
        30,
    )
    assert admitted(matching)["status"]["qosClass"] == admitted({})["status"]["qosClass"]
    assert "initContainers" in admitted(matching | {"zone": "y"})["spec"]
    for change in ({"app": "x"}, {"tier": "db"}, {"zone": "x"}, {"owner": None}, {"skip": ""}):
        labels = {key: value for key, value in (matching | change).items() if value is not None}
        assert "initContainers" not in admitted(labels)["spec"], change


def test_a_default_deny_gets_policies_that_let_only_the_tunnels_through(space, pods):
    """The cluster's network plug-in enforces none, so the policies are held against real pods."""
    deny = {"podSelector": {}, "policyTypes": ["Ingress", "Egress"]}
    kind = {"apiVersion": "networking.k8s.io/v1", "kind": "NetworkPolicy"}
    space.apply(pods_chain())
    space.wait("shop")

    def policies():
        found = {item["metadata"]["name"]: item["spec"] for item in space.items("networkpolicies")}
        return [spec for name, spec in sorted(found.items()) if name != "coco-cores"]

    assert not policies()
    space.apply(kind | {"metadata": {"name": "deny"}, "spec": deny})
    wait_for("the policies", lambda: len(policies()) == 2)
    of_cores, of_all = sorted(policies(), key=lambda spec: "ingress" in spec)
    ports = [service["spec"]["ports"][0] for service in space.items("services")]
    (core,) = space.items("pods")
    (outwards,), (inwards,) = of_all["egress"], of_all["ingress"]
    assert of_all["podSelector"] == {}
    assert {p["port"] for p in outwards["ports"]} == {p["targetPort"] for p in ports}
    assert inwards["ports"] == of_cores["egress"][0]["ports"]
    assert inwards["ports"] == [{"protocol": "UDP", "port": ports[0]["port"]}]
    for peer in (*outwards["to"], *inwards["from"]):
        assert peer["podSelector"]["matchLabels"].items() <= core["metadata"]["labels"].items()
    for expression in of_cores["podSelector"]["matchExpressions"]:
        assert core["metadata"]["labels"][expression["key"]] in expression["values"]
    space.kubectl("delete", "networkpolicy", "deny")
    wait_for("the policies to go", lambda: not policies())
