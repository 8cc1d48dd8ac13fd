"""A port that has a tunnel to each attached pod.

The address of the pod is the source of every frame that goes forward through the chain, and the
destination of every frame that goes backward. The port checks that on the way in, and finds the
tunnel by it on the way out.
"""

from typing import NamedTuple

import numpy as np

from coco_elements.ports.base import StageCounters
from coco_elements.ports.pods.next_hop import NextHops
from coco_elements.ports.pods.table import NO_POD, NO_PODS, Index, find_pod
from coco_elements.ports.sockets import offload
from coco_elements.ports.sockets.batch_io import SLOT, Datagrams, DatagramSocket
from coco_elements.ports.sockets.socket_port import SocketPort
from coco_elements.protocol.plan import PodsPlan
from coco_elements.protocol.pod_tunnel import ANNOUNCEMENT, PING, PONG
from coco_elements.sdk import Batch, Bytes, Int32s, Int64s, Packets, kernel, wide
from coco_elements.sdk.batch import describe
from coco_elements.sdk.headers import ALREADY_OPEN, ALREADY_OPEN_MAC, HAS_ADDRESSES, Parser
from coco_elements.sdk.octets import copy, get32, get48, put32, put48

_HEADER, _ETHERNET, _HAS_VNI = 8, 14, 0x08
_EMPTY_HEADER = np.zeros(_HEADER, np.uint8)
# The source MAC of a frame in the chain. It replaces the key, which no element may see.
_POD_MAC = 0x02C0C1000001


class _Tunnels(NamedTuple):
    table: Index
    egress: bool  # whether these are the tunnels of the egress port


class _Unwrapped(NamedTuple):
    data: Bytes
    packets: Packets
    pods: Int32s  # the pod that each frame came from


@kernel
def _unwrap(tunnels: _Tunnels, received: Datagrams, senders: Bytes, out: _Unwrapped) -> int:
    """Copies the frames that have their sender's key into a batch, and returns how many."""
    slots, lengths, now = received
    index, step = tunnels.table, len(senders) // len(lengths)
    count = at = 0
    for slot in range(len(lengths)):
        start, length = slot * SLOT, lengths[slot] - _HEADER
        pod = find_pod(index.slots, 4, 0, get32(senders, slot * step + 4))
        if pod == NO_POD or length < _ETHERNET:
            continue
        vni, mac = index.pods[pod]["vni"] + tunnels.egress, index.pods[pod]["mac"]
        if get32(slots, start + 4) >> 8 != vni or get48(slots, start + _HEADER + 6) != mac:
            continue
        copy(out.data, at, slots, start + _HEADER, length)
        put48(out.data, at + 6, ALREADY_OPEN_MAC if slots[start + 1] == ANNOUNCEMENT else _POD_MAC)
        describe(out.packets[count], at, length, now)
        out.pods[count] = pod
        count, at = count + 1, at + length
    return count


@kernel
def _find_owners(index: Index, by_source: bool, packets: Packets, pods: Int32s) -> None:
    """Gives each packet the pod that has its source address, or else its destination address."""
    for i in range(len(packets)):
        packet, pods[i] = packets[i], NO_POD
        if packet["flags"] & HAS_ADDRESSES:
            high = packet["src_high"] if by_source else packet["dst_high"]
            low = packet["src_low"] if by_source else packet["dst_low"]
            pods[i] = find_pod(index.slots, wide(packet["version"]), high, low)


@kernel
def _add_keys(tunnels: _Tunnels, segments: offload.Segments, pods: Int32s, targets: Int32s) -> None:
    """Completes each datagram's header. `pods` is by frame, and `targets` gets it by datagram."""
    data, starts, frames, _ = segments
    for i in range(len(frames)):
        targets[i] = pods[frames[i]]
        pod = tunnels.table.pods[targets[i]]
        data[starts[i]] = _HAS_VNI
        put32(data, starts[i] + 4, pod["vni"] + tunnels.egress << 8)
        put48(data, starts[i] + _HEADER + 6, pod["mac"])


class PodsPort(SocketPort[PodsPlan, DatagramSocket]):
    """Exchanges frames with the pods of `table`, and with nobody else."""

    def __init__(
        self, chain: str, plan: PodsPlan, counters: StageCounters, parser: Parser, host: str
    ) -> None:
        if ":" in host:
            raise OSError("a pods port needs a cluster whose primary IP family is IPv4")
        super().__init__(chain, plan, counters, parser, DatagramSocket(host, plan.listen_port))
        self.table = NO_PODS
        self._next_hops = NextHops(self)
        # The pods of the frames that were just received, and of those that are being sent.
        self._senders = self._receivers = self._targets = np.zeros(0, np.int32)
        self._socket_addresses = self.table.socket_addresses

    @property
    def held(self) -> int:
        return self._next_hops.held

    def expire(self, now: float) -> None:
        self._next_hops.expire(now)

    def extract_frames(self, received: Datagrams, data: Bytes, packets: Packets) -> int:
        lengths = received.lengths
        self._senders = np.empty(len(lengths), np.int32)
        tunnels, out = (
            _Tunnels(self.table.index, self.backward),
            _Unwrapped(data, packets, self._senders),
        )
        count = _unwrap(tunnels, received, self.socket.senders[: len(lengths)].reshape(-1), out)
        if count < len(lengths):
            pings = self._answer_pings(received)
            self.counters.drop_on_arrival("not_attached", len(lengths) - count - pings)
        return count

    def receive(self) -> Batch | None:
        if batch := self._next_hops.take_ready():
            self.readable = True
            return batch
        if not (batch := super().receive()):
            return None
        foreign = self._owners(batch, by_source=not self.backward) != self._senders[: len(batch)]
        if count := int(np.count_nonzero(foreign)):
            self.counters.drops["wrong_address"] += count
            batch = batch.select(~foreign)
        offload.clamp_mss(batch.data, batch.packets, self.plan.mtu)
        return self._next_hops.resolve(batch) if self.plan.gateway else batch

    def send(self, batch: Batch) -> None:
        if self.plan.gateway:
            self._next_hops.take_arp(batch, self.table.tunnel_addresses)
            offload.clamp_mss(batch.data, batch.packets, self.plan.mtu)
        pods = self._owners(batch, by_source=self.backward)
        ended = pods == NO_POD
        if count := int(np.count_nonzero(ended)):
            self.counters.drops["not_attached"] += count
        announced = ~ended & (batch.packets["flags"] & ALREADY_OPEN != 0)
        if consumed := int(np.count_nonzero(announced)):
            self.counters.drops["consumed"] += consumed
        if count or consumed:
            kept = ~(ended | announced)
            batch, pods = batch.select(kept), pods[kept]
        if len(batch):
            self._receivers = pods
            super().send(batch)

    def segment(self, batch: Batch) -> offload.Segments:
        segments = offload.segment(batch, self.plan.mtu, _EMPTY_HEADER, only_tcp=True)
        # The table may be replaced before the socket has taken all of these.
        self._socket_addresses = self.table.socket_addresses
        self._targets = np.empty(len(segments.frames), np.int32)
        _add_keys(
            _Tunnels(self.table.index, self.backward), segments, self._receivers, self._targets
        )
        return segments

    def transmit(self, data: Bytes, starts: Int64s) -> int:
        targets = self._targets[len(self._targets) + 1 - len(starts) :]
        return self.socket.send_each(data, starts, self._socket_addresses, targets)

    def export(self) -> bytes:
        return self._next_hops.export()

    def adopt(self, state: bytes) -> None:
        self._next_hops.adopt(state)

    def close(self) -> None:
        self._next_hops.close()
        super().close()

    def _owners(self, batch: Batch, by_source: bool) -> Int32s:
        pods = np.empty(len(batch), np.int32)
        _find_owners(self.table.index, by_source, batch.packets, pods)
        return pods

    def _answer_pings(self, received: Datagrams) -> int:
        candidates = np.flatnonzero(received.lengths == len(PING)).tolist()
        pings = [i for i in candidates if received.slots[i * SLOT :][: len(PING)].tobytes() == PING]
        for slot in pings:
            self.socket.reply(slot, PONG)
        return len(pings)
