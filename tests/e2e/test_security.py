import base64
import json

from testbed.cluster import constants, network
from testbed.cluster.shell import kubectl, run, wait_for
from testbed.manifests import chain, element
from testbed.namespace import Namespace, condition, operator, operator_pod_names, operator_pods
from tests.e2e.support.chains import PROFILES, pod_with, web
from tests.e2e.support.hosts import CLIENT, OUTSIDE, PORTS

STRANGER = """
import http.client, socket, sys
core = http.client.HTTPConnection(sys.argv[1], 9400)
core.request("GET", "/report", headers={"Authorization": "Bearer guess"})
link = socket.create_connection((sys.argv[1], 9401), 10)
link.sendall(bytes([1, 0, 6, 0, 1, 0, 0, 0]) + b"\\n0\\n0\\nxy")
print(core.getresponse().status, link.recv(99))
"""


def test_the_operator_passes_restricted(space):
    """Every test's namespace enforces that level, on core pods too."""
    (pod,) = operator_pods().values()
    copy = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "copy"}, "spec": pod["spec"]}
    space.kubectl("create", "serviceaccount", pod["spec"]["serviceAccountName"])
    created = space.kubectl("create", "--dry-run=server", "-f", "-", input=json.dumps(copy))
    assert "pod/copy created" in created.stdout


def test_strangers_are_refused_and_the_token_shows_nowhere(settings, space, hosts):
    settings("--set=logLevel=debug,logFormat=json")

    def only_from(source):
        tunnel = PORTS["ingress"]["vxlan"] | {"allowedSources": [source]}
        space.apply(*PROFILES, web(ingress={"vxlan": tunnel}))
        return space.wait("web")

    hosts.connect(only_from(OUTSIDE[CLIENT]))
    only_from("192.0.2.0/24")
    assert not hosts.ping()
    assert space.metric("coco_drops_total", reason="wrong_source") >= 3

    address = pod_with(space, "ids")["status"]["podIP"]
    assert run(*network.inside(CLIENT), "python3", "-c", STRANGER, address).stdout == "401 b''\n"

    (token,) = {base64.b64decode(s["data"]["token"]).decode() for s in space.items("secrets")}
    log = operator("logs", "deployment/coco-operator")
    shown = [space.kubectl("get", "chains,pods,events,configmaps", "-o", "yaml").stdout, log]
    shown += [json.dumps(space.layout()), *(space.kubectl("logs", p).stdout for p in space.pods())]
    assert not any(token in text for text in shown)
    records = [json.loads(line) for line in log.splitlines()]
    about = {"namespace": space.name, "chain": "web", "reason": "Running", "level": "info"}
    assert any(about.items() <= record.items() for record in records)


def test_the_network_policy_admits_just_what_cores_need(settings, space):
    """The cluster's network plug-in enforces none, so the policy is held against real pods."""

    def selected(selector, namespace):
        labels = ",".join(map("=".join, selector["matchLabels"].items()))
        return kubectl("get", "pods", "-n", namespace, "-l", labels, "-o", "name").stdout.split()

    def policy():
        return space.get("networkpolicy", "coco-cores")["spec"]

    space.apply(*PROFILES, web())
    space.wait("web")
    assert "from" not in policy()["ingress"][1]
    settings('--set-json=networkPolicy.metricsFrom=[{"ipBlock": {"cidr": "198.18.0.1/32"}}]')
    wait_for("the policy to change", lambda: "from" in policy()["ingress"][1])
    links, control, tunnels = policy()["ingress"]
    cores = [f"pod/{name}" for name in space.pods()]
    assert selected(policy()["podSelector"], space.name) == cores
    assert selected(links["from"][0]["podSelector"], space.name) == cores
    ours, reader = control["from"]
    (namespace,) = ours["namespaceSelector"]["matchLabels"].values()
    assert selected(ours["podSelector"], namespace) == operator_pod_names()
    assert reader == {"ipBlock": {"cidr": "198.18.0.1/32"}}
    ports = {p["name"]: p for p in pod_with(space, "ids")["spec"]["containers"][0]["ports"]}
    assert ports["link"]["containerPort"] == links["ports"][0]["port"]
    assert ports["control"]["containerPort"] == control["ports"][0]["port"]
    for service in space.items("services"):
        (udp,) = tunnels["ports"]
        assert udp["port"] <= service["spec"]["ports"][0]["targetPort"] <= udp["endPort"]


def test_a_chain_stays_in_its_namespace_and_to_the_allowed_images(settings, space):
    with Namespace() as other:
        settings(f"--set=watchNamespaces={{{space.name}}},allowedImages={{example.com/*}}")
        other.kubectl("create", "configmap", "acl", "--from-literal=rules=")
        other.apply(chain("unwatched"))
        names = {"near": "acl", "far": f"{other.name}/acl", "up": f"../../{other.name}/acl"}
        space.apply(
            *(
                chain(name, element("a", config={"rulesFrom": {"configMap": target}}))
                for name, target in names.items()
            ),
            chain("foreign", image="evil.example/example.com/x"),
            chain("allowed", image="example.com/x"),
            chain("plain"),
        )
        space.wait("plain")
        space.wait("near", "Stalled", reason="ConfigMapNotFound")
        for name in ("far", "up"):
            space.wait(name, "Stalled", reason="InvalidConfig")
        refused = space.wait("foreign", "Stalled", reason="ImageNotAllowed")
        assert "example.com/*" in condition(refused, "Ready")["message"]
        space.wait("allowed", "Reconciling", reason="ImagePullFailed")
        assert other.get("chain", "unwatched")["status"] == {"observedGeneration": -1}
        account = f"--as=system:serviceaccount:{constants.NAMESPACE}:coco-operator"
        for action in ("create pods", "list configmaps", "create secrets"):
            answer = other.kubectl("auth", "can-i", *action.split(), account, check=False)
            assert answer.stdout.strip() == "no"
