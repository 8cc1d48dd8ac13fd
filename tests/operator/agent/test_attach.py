"""The agent's rules and a real core, between kernel sockets in plain network namespaces."""

import os
import select
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from coco.agent import attach
from coco.agent.netlink.steering_rules import Mode
from coco_elements.protocol.plan import VxlanPlan
from coco_elements.protocol.pod_tunnel import PORT, Key
from testbed.cluster.shell import run
from testbed.cores import element, until
from testbed.packets import frame, vxlan
from tests.support.pod_network import INGRESS, NODE, ip

V4, V6, UDP = socket.AF_INET, socket.AF_INET6, socket.SOCK_DGRAM
_IP_MTU_DISCOVER, _NEVER_FRAGMENT = 10, 2
LOGGER = element("flows", "logger")


def firewall(*rules, default="allow"):
    return element("wall", "firewall", rules=list(rules), default=default)


def address_of(pod, family):
    return pod.address if family == V4 else pod.address_6


def listen(pod, port, family=V4):
    server = pod.socket(family=family)
    server.bind((address_of(pod, family), port))
    server.listen()
    return server


def connect(client, server):
    """Returns both ends of a new connection to a listening socket."""
    near = client.socket(family=server.family)
    near.connect(server.getsockname())
    far = server.accept()[0]
    far.settimeout(60)
    return near, far


def transfer(source, target, size=3_000_000):
    data, received = os.urandom(size), bytearray()
    with ThreadPoolExecutor(1) as thread:
        sending = thread.submit(source.sendall, data)
        while len(received) < size:
            received += target.recv(1 << 20)
        sending.result()
    assert received == data


def udp_server(pod, port, family=V4):
    server = pod.socket(UDP, family)
    server.bind((address_of(pod, family), port))
    return server


def drops(cores):
    return cores.totals()[3]


def is_silent(receiver):
    return not select.select([receiver], [], [], 0)[0]


@pytest.mark.parametrize("family", [V4, V6])
def test_tcp_passes_in_both_directions_and_the_pod_keeps_its_address(node, family):
    pod, peer = node.pod(), node.pod()
    cores = node.start_chain([pod], firewall(), LOGGER)
    pod.attach()
    near, far = connect(pod, listen(peer, 80, family))
    assert far.getpeername()[0] == address_of(pod, family)
    transfer(near, far)
    transfer(far, near)
    (record,) = [record for record in cores.flow_records() if record["dstPort"] == 80]
    assert min(record["bytes"], record["replyBytes"]) > 3_000_000
    assert (record["pod"], record.get("peerPod")) == (pod.name, None)


@pytest.mark.parametrize("family", [V4, V6])
def test_datagrams_of_every_size_pass(node, family):
    pod, peer = node.pod(), node.pod()
    cores = node.start_chain([pod], firewall())
    pod.attach()
    client, server = pod.socket(UDP, family), udp_server(peer, 53, family)
    for size in (0, 1402, 1422, 1423, 1452, 1472, 1473, 9000, 60_000):
        client.sendto(data := os.urandom(size), server.getsockname())
        server.sendto(*server.recvfrom(65536))
        assert client.recv(65536) == data
    assert not drops(cores)


@pytest.mark.parametrize("family", [V4, V6])
def test_a_rejected_program_is_refused_at_once_in_either_direction(node, family):
    pod, peer = node.pod(), node.pod()
    cores = node.start_chain([pod], firewall({"action": "reject", "from": "any"}))
    pod.attach()
    for client, server in ((pod, peer), (peer, pod)):
        with pytest.raises(ConnectionRefusedError):
            connect(client, listen(server, 80, family))
        with udp_server(server, 53, family) as listening, client.socket(UDP, family) as asking:
            asking.connect(listening.getsockname())
            asking.send(bytes(1301))
            with pytest.raises(ConnectionRefusedError):
                asking.recv(1)
            assert is_silent(listening)
    assert drops(cores) == {"rejected": 4}


def test_a_datagram_whose_checksum_the_kernel_has_summed_reaches_the_node_itself(node):
    """The kernel sums a tunnel datagram that came in fragments, and reuses that sum later."""
    pod = node.pod()
    node.start_chain([pod], firewall())
    pod.attach()
    with socket.socket(V4, UDP) as server:
        server.settimeout(60)
        server.bind((NODE, 53))
        pod.socket(UDP).sendto(data := os.urandom(1472), server.getsockname())
        assert server.recv(2000) == data


def test_the_pod_does_not_learn_a_smaller_mtu(node):
    pod, peer = node.pod(), node.pod()
    node.start_chain([pod], firewall())
    pod.attach()
    client, server = pod.socket(UDP), udp_server(peer, 53)
    client.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _NEVER_FRAGMENT)
    for _ in range(3):
        client.sendto(bytes(1472), server.getsockname())
        assert len(server.recv(2000)) == 1472


@pytest.mark.parametrize("family", [V4, V6])
@pytest.mark.parametrize(("port", "size"), [(53, 10), (53, 5000), (PORT, 10), (PORT, 5000)])
def test_no_port_and_no_fragment_gets_round_the_rules(node, family, port, size):
    pod, peer = node.pod(), node.pod()
    cores = node.start_chain([pod], firewall(default="drop"))
    pod.attach()
    server, inside = udp_server(peer, port, family), udp_server(pod, 53, family)
    pod.socket(UDP, family).sendto(bytes(size), server.getsockname())
    peer.socket(UDP, family).sendto(bytes(size), (address_of(pod, family), port))
    fragments = 1 if size < 1400 else 4
    until(lambda: drops(cores).total() == 2 * fragments)
    assert is_silent(server)
    assert is_silent(inside)


def test_only_the_key_opens_a_tunnel(node):
    pod, other = node.pod(), node.pod()
    cores = node.start_chain([pod], firewall({"action": "allow", "from": "any"}))
    pod.attach()
    key, inside, outside = Key.parse(pod.key), udp_server(pod, 53), udp_server(other, 53)
    inwards = frame(src=other.address, dst=pod.address, dport=53)
    outwards = frame(src=pod.address, dst=other.address, dport=53)
    keyed = outwards[:6] + key.mac.to_bytes(6) + outwards[12:]
    # Even with the key, a datagram must come from the pod's address.
    for inner in (outwards, keyed):
        other.socket(UDP).sendto(vxlan(key.vni, inner), (INGRESS, PORT))
    until(lambda: drops(cores)["not_attached"] == 2)
    # Any process in the pod can read the VNIs.
    for sender, target in ((other, pod.address), (pod, "127.0.0.1")):
        for vni, inner in ((key.vni, inwards), (key.vni + 1, outwards)):
            sender.socket(UDP).sendto(vxlan(vni, inner), (target, PORT))
    # These take the same ways, and so arrive after anything that was injected.
    other.socket(UDP).sendto(b"last", inside.getsockname())
    assert inside.recv(2000) == b"last"
    inside.sendto(b"last", outside.getsockname())
    assert outside.recv(2000) == b"last"


@pytest.mark.parametrize(
    "device", ["eth0", "coco-pod", "coco-tunnel", "coco-ingress", "coco-egress"]
)
def test_binding_to_a_device_does_not_skip_the_rules(node, device):
    pod, peer = node.pod(), node.pod()
    node.start_chain([pod], firewall({"action": "drop", "protocol": "udp", "srcPorts": 1000}))
    pod.attach()
    server, bound = udp_server(peer, 53), udp_server(pod, 1000)
    if device != "eth0":
        pod.run("ip", "neigh", "add", peer.address, "lladdr", "02:00:00:00:00:01", "dev", device)
    bound.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
    bound.sendto(b"first", server.getsockname())
    pod.socket(UDP).sendto(b"last", server.getsockname())
    assert server.recv(2000) == b"last"


def test_two_attached_pods_have_a_flow_each(node):
    client, server = node.pod(), node.pod()
    inbound = {"action": "allow", "from": "any", "protocol": "tcp", "dstPorts": 80}
    cores = node.start_chain([client, server], firewall(inbound, default="drop"), LOGGER)
    client.attach()
    server.attach()
    near, far = connect(client, listen(server, 80))
    transfer(near, far)
    transfer(far, near)
    assert "denied" not in drops(cores)
    records = cores.flow_records()
    assert [(r["pod"], r["peerPod"]) for r in records] == [(client.name, server.name)] * 2
    assert all(3_000_000 < record["bytes"] < 4_500_000 for record in records)


def test_open_connections_go_on_if_the_rules_allow_them_whoever_speaks_first(node):
    pod, peer = node.pod(), node.pod()
    rules = [
        {"action": "allow", "from": "egress", "protocol": "tcp", "dstPorts": 80},
        {"action": "allow", "protocol": "tcp", "dstPorts": 443},
    ]
    cores = node.start_chain([pod], firewall(*rules, default="drop"))
    web = listen(pod, 80)
    peers_client, pods_server = connect(peer, web)
    pods_client, peers_server = connect(pod, listen(peer, 443, V6))
    forbidden, forbidden_server = connect(pod, listen(peer, 25))
    pod.attach()
    until(lambda: drops(cores) == {"consumed": 2, "denied": 1})
    transfer(pods_server, peers_client)
    transfer(peers_server, pods_client)
    forbidden.send(b"x")
    until(lambda: drops(cores)["denied"] > 1)
    assert is_silent(forbidden_server)


def test_only_the_node_itself_reaches_only_a_probes_port(node):
    pod, other = node.pod(), node.pod()
    cores = node.start_chain([pod], firewall(default="drop"))
    pod.attach(probe_ports=[80])
    probed, unprobed = listen(pod, 80), listen(pod, 81)
    with socket.create_connection((pod.address, 80), 60) as kubelet:
        transfer(probed.accept()[0], kubelet, 100_000)
    assert not drops(cores)
    # kube-proxy gives forwarded traffic the node's address.
    rule = f"ip daddr {pod.address} tcp dport 80 masquerade"
    hook = "type nat hook postrouting priority srcnat"
    run("nft", "-f", "-", input=f"table ip services {{ chain after {{ {hook}; {rule}; }}; }}")
    for client, server in ((socket.socket(), unprobed), (other.socket(), probed)):
        before = drops(cores)["denied"]
        with client:
            client.setblocking(False)
            client.connect_ex(server.getsockname())
            until(lambda before=before: drops(cores)["denied"] > before)
        assert is_silent(server)


def test_only_peers_are_steered(node):
    pod, steered, excepted, no_peer = (node.pod() for _ in range(4))
    cores = node.start_chain([pod], firewall(default="drop"))
    pod.attach(**{"peers": [steered.address, excepted.address], "except": [excepted.address]})
    for peer in (excepted, no_peer):
        transfer(*connect(pod, listen(peer, 80)), 100_000)
    assert cores.totals()[0] == 0
    pod.socket(UDP).sendto(b"x", (steered.address, 53))
    until(lambda: drops(cores) == {"denied": 1})


def test_detaching_leaves_the_pod_as_it_was_and_its_connection_open(node):
    pod, peer = node.pod(), node.pod()
    cores = node.start_chain([pod], firewall())
    before = pod.network()
    pod.attach()
    near, far = connect(pod, listen(peer, 80))
    transfer(near, far)
    assert pod.network() != before
    pod.attach(Mode.BYPASS)
    cores["a"].stop()
    transfer(far, near)
    with pod.sandbox.entered():
        attach.detach()
    transfer(near, far)
    assert pod.network() == before


def test_attaching_again_changes_nothing_but_repairs_the_rules(node):
    pod = node.pod()
    pod.attach()
    handles = "nft", "--handle", "list", "ruleset"
    before, network = pod.run(*handles).stdout, pod.network()
    pod.attach()
    assert pod.run(*handles).stdout == before
    pod.run("nft", "flush", "ruleset")
    pod.attach()
    assert pod.network() == network


def test_a_pod_that_holds_the_tunnels_port_is_blocked(node):
    pod, peer, excepted = node.pod(), node.pod(), node.pod()
    holder, server = udp_server(pod, PORT), udp_server(peer, 53)
    with pytest.raises(OSError, match=f"uses UDP port {PORT}"):
        pod.attach(**{"except": [excepted.address]})
    server.sendto(b"first", holder.getsockname())
    excepted.socket(UDP).sendto(b"last", holder.getsockname())
    assert holder.recv(100) == b"last"
    holder.close()
    node.start_chain([pod], firewall())
    pod.attach()
    transfer(*connect(pod, listen(peer, 80)), 100_000)


@pytest.mark.parametrize("nat", [True, False])
@pytest.mark.parametrize("router", [None, "192.0.2.2"])
def test_a_gateway_reaches_the_hosts_behind_its_egress_port(node, nat, router):
    pod, outside = node.pod(), node.pod()
    target = "203.0.113.9" if router else "192.0.2.2"
    with outside.sandbox.entered():
        ip(
            f"link add vx0 type vxlan id 7 remote {NODE} dstport 20001 nolearning",
            "link set vx0 addrgenmode none",
            "link set vx0 mtu 1450 up",
            "addr add 192.0.2.2/24 dev vx0",
            "addr add 203.0.113.9/32 dev lo",
            *([] if nat else [f"route add {pod.address} dev vx0"]),
        )
        run("sysctl", "-qw", "net.ipv4.conf.all.arp_ignore=1")
    egress = VxlanPlan(vni=7, listen_port=20001, remote=outside.address, remote_port=20001)
    elements = [firewall(), element("nat", "nat", address="192.0.2.1")][: 1 + nat]
    cores = node.start_chain([pod], *elements, egress=egress, next_hop=router)
    pod.attach(egress=None, peers=["192.0.2.0/24", "203.0.113.0/24"])
    outside.address = target
    # The first packet waits for ARP, and is not lost.
    datagrams = udp_server(outside, 53)
    pod.socket(UDP).sendto(b"first", (target, 53))
    assert datagrams.recv(100) == b"first"
    near, far = connect(pod, listen(outside, 80))
    assert far.getpeername()[0] == ("192.0.2.1" if nat else pod.address)
    transfer(near, far)
    transfer(far, near)
    assert drops(cores).keys() <= {"consumed", "overload"}
