"""The nftables rules that turn a pod's traffic into its tunnels and back.

Whatever the agent's own rules send on has a mark, and only marked packets pass the pod's interface
unsteered. A process needs NET_ADMIN or NET_RAW to set a mark, so no port or address is an exception
that the workload could use.
"""

import hashlib
import socket
from collections.abc import Iterator
from enum import StrEnum
from ipaddress import IPv4Address, IPv6Address, ip_network

from coco.agent.netlink import devices
from coco.agent.netlink import nftables as nft
from coco.agent.netlink.devices import Devices, Interface
from coco.agent.netlink.nftables import ACCEPT, DROP, LINK, NETWORK, Chain, Rule
from coco.agent.netlink.tc_programs import (
    HAS_SOCKET,
    Program,
    receive_from_tunnel,
    send_from_tunnel,
)
from coco.api.attachment_set import Attachment, Steering
from coco_elements.protocol.pod_tunnel import PORT, Key

TABLE = "coco"
_ETHERTYPES = {4: 0x0800, 6: 0x86DD}
_SRC_MAC = LINK, 6, 6
_SRC = {4: (NETWORK, 12, 4), 6: (NETWORK, 8, 16)}
_DST = {4: (NETWORK, 16, 4), 6: (NETWORK, 24, 16)}
# The fields of an IPv4 packet without options.
_FIRST_BYTE, _ID, _FRAGMENT, _PROTOCOL = ((NETWORK, *at) for at in ((0, 1), (4, 2), (6, 2), (9, 1)))
_SRC_PORT, _DST_PORT, _TCP_FLAGS = (NETWORK, 20, 2), (NETWORK, 22, 2), (NETWORK, 33, 1)
_TUNNELLED_SRC_MAC = NETWORK, 42, 6
_OFFSET_BITS, _MORE_FRAGMENTS, _SYN = b"\x1f\xff", b"\x20\x00", b"\x02"
# The fields of an IPv6 packet without extension headers.
_NEXT_HEADER, _HOP_LIMIT, _ICMP_TYPE = (NETWORK, 6, 1), (NETWORK, 7, 1), (NETWORK, 40, 1)
_NEIGHBOUR_DISCOVERY = range(133, 137)
_TO_CHECK = 1  # added to the mark of a packet on its way to `check_socket`
# Stands in for the key in the frames that elements see, and in those that the pod receives.
_CHAIN_MAC = bytes.fromhex("02c0c1000001")

# The datagrams from the chain whose first fragment has arrived, by source and identification.
_DATAGRAMS = nft.Set("datagrams", fields=2, seconds=1, size=1 << 17)
# The kubelet's connections, by its address, its port and the pod's port.
_PROBES = nft.Set("probes", fields=3, seconds=120, size=1 << 14)


class Mode(StrEnum):
    """What becomes of the traffic with the chain's peers."""

    STEER = "steer"
    BYPASS = "bypass"  # It passes. What is still in the chain comes back as usual.
    BLOCK = "block"  # It is dropped, since the pod has no tunnel.


def mark_of(pod: Attachment) -> int:
    secret = int.from_bytes(hashlib.sha256(pod.key.encode()).digest()[:4])
    return secret & ~(_TO_CHECK | HAS_SOCKET) | 1 << 31


def _ipv4(protocol: int) -> Rule:
    plain = nft.has_ethertype(_ETHERTYPES[4]) + nft.equals(_FIRST_BYTE, b"\x45")
    return plain + nft.equals(_PROTOCOL, bytes([protocol]))


def _with_ports(protocol: int) -> Rule:
    return _ipv4(protocol) + nft.equals(_FRAGMENT, bytes(2), _OFFSET_BITS)


def _link_control() -> Iterator[Rule]:
    """Lets IPv6 find its neighbours and join their groups. ARP is not IP, so it passes anyway."""
    ipv6 = nft.has_ethertype(_ETHERTYPES[6])
    on_link = nft.equals(_NEXT_HEADER, bytes([socket.IPPROTO_ICMPV6])) + nft.equals(
        _HOP_LIMIT, b"\xff"
    )
    for kind in _NEIGHBOUR_DISCOVERY:
        yield ipv6 + on_link + nft.equals(_ICMP_TYPE, bytes([kind])) + ACCEPT
    for group in ("ff02::1", "ff02::16"):
        hop_by_hop = nft.equals(_NEXT_HEADER, b"\0") + nft.equals(_HOP_LIMIT, b"\1")
        yield ipv6 + hop_by_hop + nft.equals(_DST[6], IPv6Address(group).packed) + ACCEPT


def _by_peer(steering: Steering, fields: dict[int, nft.Field], action: Rule) -> Iterator[Rule]:
    for networks, then in ((steering.excepted, ACCEPT), (steering.peers, action)):
        for network in map(ip_network, networks):
            family = nft.has_ethertype(_ETHERTYPES[network.version])
            yield family + nft.in_network(fields[network.version], network) + then


def _from_kubelet(pod: Attachment, interface: Interface, links: Devices) -> Iterator[Rule]:
    """Lets in the connections that a process on the node opens to a probe's port.

    The node's address is not enough to tell them, since kube-proxy gives it to forwarded traffic.
    So each SYN first takes a turn through the veth pair, where `check_socket` marks it.
    """
    tcp, key = _with_ports(socket.IPPROTO_TCP), (_SRC[4], _SRC_PORT, _DST_PORT)
    admit = nft.add_to_set(_PROBES, key) + ACCEPT
    yield tcp + nft.equals(_TCP_FLAGS, b"\0", _SYN) + nft.in_set(_PROBES, key) + admit
    mark = mark_of(pod)
    yield nft.has_mark(mark | _TO_CHECK | HAS_SOCKET) + nft.set_mark(0) + admit
    check = nft.set_mark(mark | _TO_CHECK) + nft.forward_to(links.index(devices.TUNNEL_SIDE))
    opening = tcp + nft.equals(_TCP_FLAGS, _SYN, _SYN) + nft.has_mark(0)
    for address in sorted(filter(None, {pod.node_address, *interface.gateways})):
        from_node = opening + nft.equals(_SRC[4], IPv4Address(address).packed)
        for port in pod.probe_ports:
            yield from_node + nft.equals(_DST_PORT, port.to_bytes(2)) + check


def _from_chain(key_mac: bytes) -> Iterator[Rule]:
    """Lets in the datagrams that have the key. Only the first fragment of one shows that."""
    keyed = _with_ports(socket.IPPROTO_UDP) + nft.equals(_DST_PORT, PORT.to_bytes(2))
    keyed += nft.equals(_TUNNELLED_SRC_MAC, key_mac)
    yield keyed + nft.equals(_FRAGMENT, bytes(2), _MORE_FRAGMENTS) + ACCEPT
    yield keyed + nft.add_to_set(_DATAGRAMS, (_SRC[4], _ID)) + ACCEPT
    later = _ipv4(socket.IPPROTO_UDP) + nft.equals(_FRAGMENT, bytes(2), _OFFSET_BITS, negate=True)
    yield later + nft.in_set(_DATAGRAMS, (_SRC[4], _ID)) + ACCEPT


def tunnel_programs(pod: Attachment, interface: Interface) -> dict[str, Program]:
    """The pod receives what comes from the ingress port, and sends what comes from the egress."""
    mark, key_mac = mark_of(pod), Key.parse(pod.key).mac.to_bytes(6)
    own_mac, number = bytes.fromhex(interface.mac.replace(":", "")), interface.number
    return {
        devices.INGRESS: receive_from_tunnel(key_mac, own_mac + _CHAIN_MAC, mark, number),
        devices.EGRESS: send_from_tunnel(key_mac, own_mac, _CHAIN_MAC, mark, number),
    }


def install(
    pod: Attachment, steering: Steering, mode: Mode, interface: Interface, links: Devices
) -> None:
    """Replaces the pod's rules, all at once."""
    mark, key_mac = mark_of(pod), Key.parse(pod.key).mac.to_bytes(6)
    marked = nft.has_mark(mark) + nft.set_mark(0) + ACCEPT
    sent, received = [marked], [marked]
    # Any process may bind a socket to a device, and must not reach a tunnel that way.
    own = (devices.POD_SIDE, devices.TUNNEL_SIDE, *links.tunnels)
    only_marked = [nft.has_mark(mark) + ACCEPT, nft.has_mark(mark | _TO_CHECK) + ACCEPT, DROP]
    chains = [Chain(name, nft.EGRESS, only_marked) for name in own]
    outwards = inwards = DROP
    if mode != Mode.BLOCK:
        to_chain = nft.forward_to(links.index(devices.INGRESS))
        chains.append(Chain(devices.TUNNEL_SIDE, nft.INGRESS, [to_chain]))
        received += _from_chain(key_mac)
        wrap = nft.set_mark(mark) + nft.set_field(_SRC_MAC, key_mac)
        outwards = wrap + nft.forward_to(links.index(devices.POD_SIDE))
        # A gateway's peers belong behind its egress port. It drops and counts what comes this way.
        port = devices.EGRESS if steering.egress else devices.INGRESS
        inwards = wrap + nft.forward_to(links.index(port))
    if mode != Mode.BYPASS:
        if pod.probe_ports:
            reply = nft.in_set(_PROBES, (_DST[4], _DST_PORT, _SRC_PORT))
            sent.append(_with_ports(socket.IPPROTO_TCP) + reply + ACCEPT)
            received += _from_kubelet(pod, interface, links)
        sent += [*_link_control(), *_by_peer(steering, _DST, outwards)]
        received += [*_link_control(), *_by_peer(steering, _SRC, inwards)]
    chains += Chain(interface.name, nft.EGRESS, sent), Chain(interface.name, nft.INGRESS, received)
    nft.replace_table(TABLE, [_DATAGRAMS, _PROBES], chains)
