"""Apply a chain, and real packets flow through core-pinned pods."""

import json

from testbed.cluster import node
from testbed.cluster.shell import wait_for
from testbed.manifests import profile
from testbed.namespace import condition
from tests.e2e.support.chains import PROFILES, web
from tests.e2e.support.hosts import PORTS, assert_intact


def test_the_main_job(space, hosts):
    space.apply(*PROFILES, web())
    space.kubectl("wait", "--for=condition=Ready", "chain/web", "--timeout=90s")
    ready = space.get("chain", "web")
    pods = {pod["metadata"]["name"]: pod for pod in space.items("pods")}
    assert len(pods) == ready["status"]["cores"] == 2
    assert [e["name"] for e in ready["status"]["elements"]] == ["filter", "ids", "log"]
    assert ready["status"]["elements"][0]["cpuLimit"] == "400m"
    for replica in ready["status"]["elements"]:
        pod = pods[replica["core"]]
        assert pod["status"]["qosClass"] == "Guaranteed"
        assert pod["spec"]["nodeName"] == replica["node"]
        state = json.loads(
            node.execute(replica["node"], "cat", "/var/lib/kubelet/cpu_manager_state").stdout
        )
        state = json.loads(state["data"]) if "data" in state else state
        assert state["entries"][pod["metadata"]["uid"]] == {"core": replica["cpus"]}
        assert {replica["cpus"], state["defaultCpuSet"]} == {"0", "1"}
    assert condition(ready, "Pinned")["status"] == "True"
    assert space.metric("coco_link_up") == 2
    assert space.metric("coco_kernels_compiled") == 0

    hosts.connect(ready)
    assert hosts.ping("-s", "1422")
    assert hosts.ping("-s", "9000")
    result = hosts.transfer(80)
    assert_intact(result)
    assert result[0] == "10000000"
    assert hosts.transfer(23) == ["closed"]
    assert space.metric("coco_drops_total", element="filter", reason="denied") > 0

    before = space.pods()
    space.apply(web("allow"))
    edited = space.wait("web")
    assert_intact(hosts.transfer(23))
    assert space.pods() == before
    assert edited["status"]["ingress"] == ready["status"]["ingress"]

    space.kubectl("delete", "chain", "web")
    wait_for("everything to go", lambda: not space.items("pods,services,configmaps,secrets"))


def test_edits_move_elements_under_a_transfer(space, hosts):
    space.apply(*PROFILES, web(throughput="10MB/s"))
    hosts.connect(first := space.wait("web"))
    before, transfer = space.pods(), hosts.begin_transfer(megabytes=500, rate=2)
    assert len(before) == 1

    space.apply(profile("filter", 0.05), profile("ids", 0.05, "analyzer"))
    wait_for("two cores", lambda: space.wait("web")["status"]["cores"] == 2)
    assert before.items() < space.pods().items()
    both = space.pods()
    space.apply(web(throughput="1MB/s"))
    last = space.wait("web")
    assert last["status"]["cores"] == 1
    assert space.metric("coco_drops_total") == space.metric("coco_drops_total", reason="no_remote")
    wait_for("a core to be given back", lambda: len(space.pods()) == 1)
    assert space.pods().items() < both.items()
    assert_intact(hosts.end_transfer(transfer))
    assert [last["status"][side] for side in PORTS] == [first["status"][side] for side in PORTS]


def test_a_change_of_pool_gets_new_pods_and_keeps_its_services(space, hosts):
    """The nodes have three CPUs to hand out, so the old two cores are in the new ones' way."""
    space.apply(*PROFILES, web())
    hosts.connect(first := space.wait("web"))
    before = space.pods()
    space.apply(web(cpuPolicy="Shared"))
    moved = space.wait("web")
    wait_for("the old pods to go", lambda: not before.keys() & space.pods().keys())
    assert {pod["status"]["qosClass"] for pod in space.items("pods")} == {"Burstable"}
    assert moved["status"]["ingress"] == first["status"]["ingress"]
    wait_for("a ping to pass", hosts.ping, 30)


def test_node_ports_carry_traffic(space, hosts):
    space.apply(*PROFILES, web(throughput="1MB/s"))
    address = space.wait("web")["status"]["ingress"]["address"]
    kinds = {"ingress": "NodePort", "egress": "LoadBalancer"}
    ports = {side: PORTS[side] | {"service": {"type": kind}} for side, kind in kinds.items()}
    space.apply(web(throughput="1MB/s", **ports))
    ready = space.wait("web")
    # A flow that reaches a node port before kube-proxy's rule does stays untranslated.
    rules = [f"--dport {ready['status'][side]['nodePort']}" for side in kinds]
    programmed = lambda: node.execute("coco-node-1", "iptables-save", "-tnat").stdout  # noqa: E731
    wait_for("kube-proxy", lambda: all(rule in programmed() for rule in rules))
    hosts.connect(ready, node_ports=True)
    assert_intact(hosts.transfer())
    assert {side: space.get("service", f"web-{side}")["spec"]["type"] for side in kinds} == kinds
    assert ready["status"]["ingress"]["address"] == address
    # No load balancer runs here, so the test says what its controller would.
    assigned = json.dumps({"status": {"loadBalancer": {"ingress": [{"ip": "198.18.0.200"}]}}})
    space.kubectl("patch", "service", "web-egress", "--subresource=status", "-p", assigned)
    wait_for(
        "the address", lambda: space.wait("web")["status"]["egress"]["address"] == "198.18.0.200"
    )
    space.apply(web(throughput="1MB/s"))
    assert space.wait("web")["status"]["ingress"] == {"address": address, "port": 4789}


def test_an_mtu_over_the_pods_own_still_delivers(space, hosts):
    space.apply(
        *PROFILES, web(throughput="1MB/s", **{s: p | {"mtu": 4000} for s, p in PORTS.items()})
    )
    hosts.connect(space.wait("web"))
    assert_intact(hosts.transfer())
    assert space.metric("coco_drops_total", reason="send_failed") == 0
