"""No packet of a selected pod gets round its chain."""

import ipaddress
import struct

from coco_elements.protocol.pod_tunnel import PORT
from testbed.cluster import constants, lifecycle, node
from testbed.cluster.shell import wait_for
from testbed.namespace import leader
from testbed.packets import frame
from testbed.workloads import SELECTED, container, firewall, pod, pods_chain

NO_UDP = firewall({"action": "drop", "protocol": "udp"}, {"action": "allow", "from": "any"})


def denied(space):
    return space.metric("coco_drops_total", reason="denied")


def spare_node(space):
    """A node that has neither the operator nor a core."""
    busy = {item["spec"]["nodeName"] for item in (leader(), *space.items("pods"))}
    return next(n for n in constants.NODES if constants.node_name(n) not in busy)


def test_the_first_packet_of_an_init_container_is_steered_also_after_a_node_restart(
    space, pods, image_tag
):
    space.apply(pods_chain(NO_UDP))
    space.wait("shop")
    number = spare_node(space)
    (peer,) = pods.start(pod("peer", nodeName=leader()["spec"]["nodeName"]))
    first = container("first", "send", peer, "early")
    pods.start(pod("a", SELECTED, initContainers=[first], nodeName=constants.node_name(number)))
    wait_for("the packet to be denied", lambda: denied(space) == 1, 30)

    lifecycle.restart_node(number, image_tag)
    wait_for("the next packet to be denied", lambda: denied(space) == 2)
    pods.address("a")
    assert pods.run("a", "connect", peer)
    assert "early" not in pods.log("peer")


def test_a_workload_cannot_use_the_tunnels_port_ipv6_or_fragments(space, pods):
    space.apply(pods_chain(NO_UDP))
    space.wait("shop")
    _, peer = pods.start(pod("a", SELECTED), pod("peer"))
    ingress = pods.attached("a")["status"]["ingress"]["address"]
    pods.run("a", "send", peer, "port", 0, PORT)
    pods.run("a", "send", ingress, "service", 0, PORT)
    wait_for("both to be denied", lambda: denied(space) == 2, 30)
    pods.run("a", "send", peer, "fragments", 4000)
    wait_for("three fragments to be dropped", lambda: drops(space) == 5, 30)
    # The cluster has no IPv6, but each pod's link does.
    before = space.metric("coco_drops_total", reason="wrong_address")
    pods.run("a", "send", "ff02::1%eth0", "ipv6")
    wait_for(
        "IPv6 to be dropped",
        lambda: space.metric("coco_drops_total", reason="wrong_address") > before,
        30,
    )
    assert "named" not in pods.log("peer")


def drops(space):
    return denied(space) + space.metric("coco_drops_total", reason="unrelated")


def test_another_pod_can_inject_neither_into_the_chain_nor_into_a_tunnel(space, pods):
    space.apply(pods_chain())
    space.wait("shop")
    a, _, peer = pods.start(pod("a", SELECTED), pod("stranger"), pod("peer"))
    status = pods.attached("a")["status"]
    # Any process of the pod can read the VNI, so it is no secret.
    shown = pods.execute("a", "ip", "-d", "link", "show", "coco-ingress").stdout
    vni = int(shown.partition("vxlan id ")[2].split()[0])

    def inject(target, offset, src, dst):
        inner = frame(src, dst, "udp", dport=5353, payload=b"named injected")
        data = struct.pack("!II", 0x08 << 24, vni + offset << 8) + inner
        script = f"import socket as s; s.socket(2, 2).sendto({data!r}, ({target!r}, {PORT}))"
        pods.execute("stranger", "python3", "-c", script)

    inject(status["ingress"]["address"], 0, a, peer)
    inject(status["egress"]["address"], 1, peer, a)
    wait_for(
        "both to be dropped",
        lambda: space.metric("coco_drops_total", reason="not_attached") == 2,
        30,
    )
    inject(a, 0, peer, a)
    inject(a, 1, a, peer)
    for client, name, server in (("stranger", "a", a), ("a", "peer", peer)):
        pods.run(client, "send", server, "last")
        wait_for("the last datagram", lambda name=name: "last" in pods.log(name), 30)
        assert "injected" not in pods.log(name)
    account = f"--as=system:serviceaccount:{space.name}:default"
    space.kubectl(
        "create",
        "rolebinding",
        "edit",
        "--clusterrole=admin",
        f"--serviceaccount={space.name}:default",
    )
    for verb in ("get", "create"):
        assert (
            space.kubectl("auth", "can-i", verb, "attachmentsets", account, check=False).stdout
            == "no\n"
        )


def test_a_new_pod_with_an_old_address_inherits_no_flows(space, pods):
    space.apply(pods_chain(firewall()))
    space.wait("shop")
    on_node = {"nodeName": constants.node_name(1)}
    old, peer = pods.start(pod("old", SELECTED, **on_node), pod("peer"))

    pods.run("old", "send", peer, "request", 0, 6000, 7000)
    pods.run("peer", "send", old, "reply", 0, 7000, 6000)
    wait_for("both to pass", lambda: space.metric("coco_element_packets_total") >= 2, 30)
    assert denied(space) == 0

    space.kubectl("delete", "pod", "old")
    last = ipaddress.ip_address(old) - 1
    file = "/var/lib/cni/networks/pods/last_reserved_ip.0"
    node.execute(on_node["nodeName"], "sh", "-c", f"printf {last} > {file}")
    assert pods.start(pod("new", SELECTED, **on_node)) == [old]
    pods.attached("new")
    pods.run("peer", "send", old, "reply", 0, 7000, 6000)
    wait_for("the reply to be denied", lambda: denied(space) == 1, 30)
