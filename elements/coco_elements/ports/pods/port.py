"""A port that has a tunnel to each attached pod.

The address of the pod is the source of every frame that goes forward through the chain, and the
destination of every frame that goes backward. The port checks that on the way in, and finds the
tunnel by it on the way out.
"""

from typing import Any, NamedTuple

import numpy as np

from coco_elements.ports.base import StageCounters
from coco_elements.ports.pods.next_hop import NextHops
from coco_elements.ports.pods.table import NO_POD, NO_PODS, Index, PodTable, find_pod
from coco_elements.ports.sockets import libc
from coco_elements.ports.sockets.datagram_socket import DatagramSocket, sender_offset
from coco_elements.ports.sockets.messages import NAME_SIZE
from coco_elements.ports.sockets.offload import clamp_mss
from coco_elements.ports.sockets.segmentation import ETHERNET_HEADER
from coco_elements.ports.sockets.socket_port import NO_PACKET, SocketPort
from coco_elements.ports.sockets.transmit import FIRST_OWN_VERDICT, TUNNEL, TransmitStep, Tunnels
from coco_elements.ports.vxlan import HAS_VNI, HEADER
from coco_elements.protocol.plan import PodsPlan
from coco_elements.protocol.pod_tunnel import ANNOUNCEMENT, PING, PONG
from coco_elements.sdk import Batch, Bytes, Packets, frame_of, inline, kernel, wide
from coco_elements.sdk.headers import ALREADY_OPEN, ALREADY_OPEN_MAC, HAS_ADDRESSES, Parser
from coco_elements.sdk.octets import get32, get48, put48
from coco_elements.sdk.steps import Scratch, Step, unpack

# The source MAC of a frame in the chain. It replaces the key, which no element may see.
_POD_MAC = 0x02C0C1000001
_WRONG_KEY, _WAS_PING = 1, 2
_NOT_ATTACHED, _CONSUMED = FIRST_OWN_VERDICT, FIRST_OWN_VERDICT + 1
_PING, _PONG = (np.array(list(text), np.uint8) for text in (PING, PONG))


class _Pods(NamedTuple):
    """The state of the port's steps."""

    table: Index
    egress: bool  # whether this is the egress port
    mtu: int
    gateway: bool
    fd: int
    senders: Bytes
    pong: Bytes


@inline
def _sender(pods: _Pods, packet: Any) -> int:
    return find_pod(pods.table.slots, 4, 0, get32(pods.senders, sender_offset(packet) + 4))


@inline
def _owner(pods: _Pods, packet: Any, by_source: bool) -> int:
    """Returns the pod that has a packet's source address, or else its destination address."""
    if not packet["flags"] & HAS_ADDRESSES:
        return NO_POD
    high = packet["src_high"] if by_source else packet["dst_high"]
    low = packet["src_low"] if by_source else packet["dst_low"]
    return find_pod(pods.table.slots, wide(packet["version"]), high, low)


@inline
def _is_ping(datagram: Bytes) -> bool:
    same = len(datagram) == len(_PING)
    for at in range(len(_PING) if same else 0):
        same &= datagram[at] == _PING[at]
    return same


@inline
def _has_key(pods: _Pods, pod: int, datagram: Bytes) -> bool:
    if pod == NO_POD or len(datagram) < HEADER + ETHERNET_HEADER:
        return False
    key = pods.table.pods[pod]
    vni, mac = get32(datagram, 4) >> 8, get48(datagram, HEADER + 6)
    return bool(vni == key["vni"] + pods.egress and mac == key["mac"])


@kernel
def _unwrap(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Takes the datagrams that have their sender's key, and answers pings."""
    pods, verdicts, dropped = unpack(state, _Pods), unpack(scratch, Scratch).verdicts, 0
    for i in range(len(packets)):
        packet, datagram = packets[i], frame_of(data, packets[i])
        if _has_key(pods, _sender(pods, packet), datagram):
            mac, verdicts[i] = ALREADY_OPEN_MAC if datagram[1] == ANNOUNCEMENT else _POD_MAC, 0
            put48(datagram, HEADER + 6, mac)
            packet["offset"], packet["length"] = packet["offset"] + HEADER, len(datagram) - HEADER
            continue
        verdicts[i], dropped = _WAS_PING if _is_ping(datagram) else _WRONG_KEY, dropped + 1
        if verdicts[i] == _WAS_PING:
            name = libc.address_of(pods.senders) + sender_offset(packet)
            libc.sendto(pods.fd, libc.address_of(pods.pong), len(pods.pong), 0, name, NAME_SIZE)
    return dropped


@kernel
def _check_addresses(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    pods, verdicts, dropped = unpack(state, _Pods), unpack(scratch, Scratch).verdicts, 0
    for i in range(len(packets)):
        verdicts[i] = _owner(pods, packets[i], not pods.egress) != _sender(pods, packets[i])
        dropped += verdicts[i]
    clamp_mss(data, packets, pods.mtu)
    return dropped


@kernel
def _choose_pod(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Gives each frame its pod's tunnel and key."""
    pods, working = unpack(state, _Pods), unpack(scratch, Scratch)
    if pods.gateway:
        clamp_mss(data, packets, pods.mtu)
    for i in range(len(packets)):
        working.rows[i] = pod = _owner(pods, packets[i], pods.egress)
        if pod == NO_POD:
            working.verdicts[i] = _NOT_ATTACHED
        elif packets[i]["flags"] & ALREADY_OPEN:
            working.verdicts[i] = _CONSUMED
        else:
            put48(frame_of(data, packets[i]), 6, pods.table.pods[pod]["mac"])
    return 0


def _tunnels(table: PodTable, egress: bool) -> Tunnels:
    pods, names = table.index.pods, table.socket_addresses.reshape(-1)
    rows, headers = np.zeros(len(pods), TUNNEL), np.empty((len(pods), 2), ">u4")
    rows["name"] = names.ctypes.data + np.arange(len(pods)) * NAME_SIZE
    headers[:, 0], headers[:, 1] = HAS_VNI << 24, pods["vni"] + egress << 8
    return Tunnels(rows, headers.view(np.uint8).reshape(-1), names)


class PodsPort(SocketPort[PodsPlan, DatagramSocket]):
    """Exchanges frames with the pods of `table`, and with nobody else.

    A change of `table` takes effect with the next `configure`.
    """

    def __init__(
        self, chain: str, plan: PodsPlan, counters: StageCounters, parser: Parser, host: str
    ) -> None:
        if ":" in host:
            raise OSError("a pods port needs a cluster whose primary IP family is IPv4")
        super().__init__(chain, plan, counters, parser, DatagramSocket(host, plan.listen_port))
        self.table = NO_PODS
        self._next_hops = NextHops(self)
        self.send_step = TransmitStep(self.send_fileno(), ["not_attached", "consumed"])
        self.send_step.group_datagrams()
        self.send_step.settings[["ready", "only_tcp"]] = True
        self.configure(plan, [])

    def configure(self, plan: PodsPlan, buckets: list[int]) -> None:
        self.plan = plan
        sockets = self.fileno(), self.socket.senders, _PONG
        pods = _Pods(self.table.index, self.backward, plan.mtu, plan.gateway, *sockets)
        self.set_receive_steps(
            [Step(_unwrap, pods, ["not_attached", NO_PACKET])],
            [Step(_check_addresses, pods, ["wrong_address"])],
        )
        self._accept.set_mtu(plan.mtu)
        self.send_step.settings["mtu"] = plan.mtu
        self.send_step.set_tunnels(_tunnels(self.table, self.backward), Step(_choose_pod, pods))
        # A gateway holds frames until their next hop is known, which needs Python.
        self.receive_step = None if plan.gateway else self._receive
        self.sends_in_python = plan.gateway

    @property
    def held(self) -> int:
        return self._next_hops.held

    def expire(self, now: float) -> None:
        self._next_hops.expire(now)

    def receive(self) -> Batch | None:
        if batch := self._next_hops.take_ready():
            self.readable = True
            return batch
        batch = super().receive()
        return self._next_hops.resolve(batch) if batch and self.plan.gateway else batch

    def send(self, batch: Batch) -> None:
        if self.plan.gateway:
            self._next_hops.take_arp(batch, self.table.tunnel_addresses)
        super().send(batch)

    def export(self) -> bytes:
        return self._next_hops.export()

    def adopt(self, state: bytes) -> None:
        self._next_hops.adopt(state)

    def close(self) -> None:
        self._next_hops.close()
        super().close()
