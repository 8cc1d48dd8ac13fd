"""The stateful elements, the other ports and a plug-in, with the kernel's own traffic."""

import json
import sys
from pathlib import Path

import yaml

from testbed.cluster import constants, lifecycle, network
from testbed.cluster.shell import run, wait_for
from testbed.manifests import chain, element, profile
from testbed.namespace import condition
from tests.e2e.support.hosts import CLIENT, INSIDE, PORTS, SERVER, assert_intact

WEB = sys.executable, Path(__file__).parent / "support/web.py"
TRAFFIC = {"ingress": {"generator": {"rate": "2kpps"}}, "egress": {"sink": {}}}
GATEWAY, NAT, VIP = "198.18.200.254", "198.18.201.1", "198.18.201.100"
BACKENDS = "198.18.201.11", "198.18.201.12"


def gateway(backends):
    rules = [{"action": "allow", "dst": VIP, "dstPorts": 80}]
    balanced = {"address": VIP, "port": 80, "backends": [f"{host}:8080" for host in backends]}
    return chain(
        "web",
        element("firewall", "firewall", config={"default": "drop", "rules": rules}),
        element("nat", "nat", config={"address": NAT, "insideAddress": GATEWAY}),
        element("balancer", "loadbalancer", config=balanced),
        **PORTS,
    )


def test_http_and_datagrams_pass_a_gateway_while_its_nat_scales(space, hosts):
    def replicas(count):
        def check():
            elements = space.wait("web")["status"]["elements"]
            return sum(replica["name"] == "nat" for replica in elements) == count

        wait_for(f"{count} replicas", check)
        print(file=client.stdin, flush=True)
        assert client.stdout.readline() == "five more\n"

    space.apply(profile("nat", 0.1, "nat"), gateway(BACKENDS))
    hosts.attach(space.wait("web"))
    network.ip(CLIENT, f"route add 198.18.201.0/24 via {GATEWAY}")
    network.ip(SERVER, "addr flush dev vx0", *(f"addr add {host}/24 dev vx0" for host in BACKENDS))
    for host in BACKENDS:
        assert hosts.start(SERVER, *WEB, "serve", host).stdout.readline() == "listening\n"
    client = hosts.start(CLIENT, *WEB, "use", VIP)
    assert client.stdout.readline() == "connected\n"
    replicas(1)
    space.apply(profile("nat", 1.8, "nat"))
    replicas(3)
    wait_for("three busy replicas", lambda: space.metric("coco_link_up") == 6)
    space.apply(gateway(BACKENDS[:1]))
    replicas(3)
    assert space.metric("coco_element_events_total", element="nat", event="flows_adopted") > 5
    harmless = sum(space.metric("coco_drops_total", reason=r) for r in ("consumed", "denied"))
    assert space.metric("coco_drops_total") - harmless < 5  # Probes and late segments come and go.
    space.apply(profile("nat", 0.1, "nat"))
    replicas(1)
    seen = json.loads(client.communicate(timeout=60)[0])
    # Fragments that straddle the instant in which a Service switches pods miss their first.
    assert seen["lost"] in ([], [9000], [60_000])
    print(f"datagrams lost: {seen['lost']}")
    assert set(seen["kept"]) == {f"{NAT} {host}" for host in BACKENDS}
    assert set(seen["fresh"][-5:]) == {f"{NAT} {BACKENDS[0]}"}


def test_rules_follow_their_config_map(space):
    def rules(port):
        line = f"@0.0.0.0/0\t0.0.0.0/0\t0 : 65535\t{port} : {port}\t0x11/0xFF"
        return {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "acl"}} | {
            "data": {"acl": line}
        }

    space.apply(chain("c", element("a", config={"rulesFrom": {"configMap": "acl"}}), **TRAFFIC))
    space.wait("c", "Stalled", reason="ConfigMapNotFound")
    space.apply(rules(8))
    space.wait("c")
    wait_for("packets", lambda: space.metric("coco_chain_packets_out_total"))
    assert space.metric("coco_drops_total") == 0
    space.apply(rules(9))
    wait_for("the new rule", lambda: space.metric("coco_drops_total", reason="denied"))


def test_a_profile_that_is_far_off_is_told_and_causes_no_scaling(space):
    flood = TRAFFIC | {"ingress": {"generator": {"rate": "5MB/s"}}}
    space.apply(profile("p", 0.5), chain("c", element("a", "p"), **flood))
    told = space.wait("c", "Profiled", "False", "CostBelowProfile")
    assert "its profile says 2" in condition(told, "Profiled")["message"]
    assert told["status"]["cores"] == 1


def test_an_nsh_port_has_its_own_service_port(space):
    space.apply(chain("c", ingress={"nsh": {"spi": 5}}))
    status = space.wait("c")["status"]
    assert (status["ingress"]["port"], status["egress"]["port"]) == (4790, 4789)
    (pod,) = space.items("pods")
    assert pod["spec"]["containers"][0]["securityContext"]["capabilities"] == {"drop": ["ALL"]}


def test_a_chain_runs_between_two_interfaces(space, hosts):
    """There is no Multus here, so the test puts in the veths that its annotation asks for."""
    ports = {
        side: {"interface": {"name": f"net{number}", "network": side}}
        for number, side in enumerate(PORTS, 1)
    }
    ports["egress"]["interface"]["mode"] = "XDP"
    space.apply(chain("c", element("a", "firewall"), **ports))
    assert "PodSecurity" in str(space.wait("c", "Reconciling", reason="PodRefused")["status"])
    level = "pod-security.kubernetes.io/enforce=privileged"
    space.kubectl("label", "--overwrite", "namespace", space.name, level)
    stalled = space.wait("c", "Stalled", reason="StageFailed")
    assert "there is no interface net" in condition(stalled, "Stalled")["message"]
    (pod,) = space.items("pods")
    asked = json.loads(pod["metadata"]["annotations"]["k8s.v1.cni.cncf.io/networks"])
    assert [(item["name"], item["interface"]) for item in asked] == [
        ("ingress", "net1"),
        ("egress", "net2"),
    ]
    pattern = f"^python -m coco_elements.runtime --name={pod['metadata']['name']} "
    pid = int(run("pgrep", "-f", pattern).stdout)
    for host, item in zip((CLIENT, SERVER), asked, strict=True):
        pair = f"link add side type veth peer name {item['interface']} netns {pid}"
        network.ip(host, pair, f"addr add {INSIDE[host]}/24 dev side", "link set side up")
        run("nsenter", f"--net=/proc/{pid}/ns/net", "ip", "link", "set", item["interface"], "up")
    assert space.wait("c")["status"]["interfaces"] == [
        {"name": "net1", "mode": "PacketRing"},
        {"name": "net2", "mode": "XDP"},
    ]
    hosts.serve()
    assert_intact(hosts.transfer())
    assert space.items("services") == []


def test_the_example_plug_in_runs_from_the_chains_image(space, image_tag):
    folder = constants.CHECKOUT / "examples/plugin"
    costs, metered = yaml.safe_load_all((folder / "chain.yaml").read_text())
    metered["spec"]["image"] = lifecycle.load_plug_in(folder, image_tag)
    config = metered["spec"]["elements"][0]["config"]
    config["maxBytes"] = "many"
    space.apply(costs, metered)
    stalled = space.wait("metered", "Stalled", reason="InvalidConfig")
    assert "quota: invalid config: maxBytes" in condition(stalled, "Stalled")["message"]
    config["maxBytes"] = 5120
    space.apply(metered)
    space.wait("metered")
    wait_for(
        "flows to be cut off", lambda: space.metric("coco_drops_total", reason="over_quota") > 9999
    )
    assert space.metric("coco_chain_packets_out_total") == 16 * 10
    assert space.metric("coco_kernels_compiled") == 0
