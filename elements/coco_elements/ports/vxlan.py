"""Ethernet frames in VXLAN (RFC 7348), through an ordinary UDP socket."""

import contextlib
import socket
import struct
import time

import numpy as np

from coco_elements.plan import VxlanPlan
from coco_elements.ports import offload
from coco_elements.ports.base import BATCH, Port, Tally
from coco_elements.ports.datagrams import SLOT, DatagramSocket
from coco_elements.ports.resolver import Resolver
from coco_elements.sdk import Batch, Bytes, Int32s, Packets, kernel
from coco_elements.sdk.batch import PACKET
from coco_elements.sdk.headers import Parser
from coco_elements.sdk.octets import copy, get32

_HEADER, _ETHERNET, _HAS_VNI = 8, 14, 0x08


@kernel
def _unwrap(
    space: Bytes, lengths: Int32s, vni: int, now: int, data: Bytes, packets: Packets
) -> tuple[int, int, int]:
    """Returns how many frames were taken, how many had another VNI, and the last taken's slot."""
    count = at = foreign = last = 0
    for slot in range(len(lengths)):
        start, length = slot * SLOT, lengths[slot] - _HEADER
        if length < _ETHERNET or not space[start] & _HAS_VNI:
            continue
        if get32(space, start + 4) >> 8 != vni:
            foreign += 1
            continue
        copy(data, at, space, start + _HEADER, length)
        packet = packets[count]
        packet["offset"], packet["length"], packet["time"] = at, length, now
        packet["missing"] = packet["mark"] = 0
        count, at, last = count + 1, at + length, slot
    return count, foreign, last


class VxlanPort(Port[VxlanPlan]):
    def __init__(
        self, chain: str, plan: VxlanPlan, tally: Tally, parser: Parser, host: str
    ) -> None:
        super().__init__(chain, plan, tally, parser)
        self._socket = DatagramSocket(host, plan.listen_port)
        self._resolver: Resolver | None = None
        self._last_sender: str | None = None
        self._pieces: offload.Pieces | None = None
        self._next = 0
        self.configure(plan, [])

    def configure(self, plan: VxlanPlan, buckets: list[int]) -> None:
        self.plan = plan
        self._header = np.frombuffer(
            bytearray(struct.pack("!II", _HAS_VNI << 24, plan.vni << 8)), np.uint8
        )
        if plan.remote != (self._resolver.name if self._resolver else None):
            if self._resolver:
                self._resolver.close()
            self._resolver = Resolver(plan.remote, self._socket.family) if plan.remote else None

    def warning(self) -> str | None:
        return self._resolver.error if self._resolver else None

    def fileno(self) -> int:
        return self._socket.fileno()

    def receive(self) -> Batch | None:
        space, lengths = self._socket.receive()
        self.readable = len(lengths) == BATCH
        if not len(lengths):
            return None
        data, packets = np.empty(lengths.sum(), np.uint8), np.empty(len(lengths), PACKET)
        count, foreign, last = _unwrap(space, lengths, self.plan.vni, time.time_ns(), data, packets)
        self.tally.refuse("wrong_vni", foreign)
        self.tally.refuse("not_vxlan", len(lengths) - count - foreign)
        if not count:
            return None
        self.tally.received += count
        if not self._resolver:
            self._last_sender = self._socket.sender(last)
        batch = self.parser.parse(Batch(self.chain, data, packets[:count]))
        offload.finish_checksums(batch.data, batch.packets)
        return batch

    def overflow(self) -> int:
        return self._socket.dropped()

    def send(self, batch: Batch) -> None:
        remote = self._resolver.address if self._resolver else self._last_sender
        if remote is None:
            self.tally.drops["no_remote"] += len(batch)
            return
        self._to = remote, self.plan.remote_port
        self._pieces, self._next = offload.cut(batch, self.plan.mtu, self._header), 0
        if self._pieces.too_big:
            self.tally.drops["too_big"] += self._pieces.too_big
        self.unsent = len(batch) - self._pieces.too_big
        self.resume()

    def resume(self) -> None:
        if (pieces := self._pieces) is None:
            return
        while self._next < len(pieces.frames):
            try:
                sent = self._socket.send(pieces.data, pieces.starts[self._next :], self._to)
            except OSError:
                # The frame is lost, so its other pieces are passed over.
                frame = pieces.frames[self._next]
                self._next = int(np.searchsorted(pieces.frames, frame, "right"))
                self.tally.drops["send_failed"] += 1
                self.unsent -= 1
                continue
            if not sent:
                return
            self._next += sent
        self.tally.sent += self.unsent
        self._pieces, self.unsent = None, 0

    def export(self) -> bytes:
        return (self._last_sender or "").encode()

    def adopt(self, state: bytes) -> None:
        with contextlib.suppress(OSError, ValueError):
            socket.inet_pton(self._socket.family, state.decode())
            self._last_sender = self._last_sender or state.decode()

    def close(self) -> None:
        if self._resolver:
            self._resolver.close()
        # What still waits in the socket has arrived, and is counted like anything else.
        for _ in range(256):
            if not (count := len(self._socket.receive()[1])):
                break
            self.tally.refuse("port_closed", count)
        if self.unsent:
            self.tally.drops["port_closed"] += self.unsent
        self.unsent = 0
        self._socket.close()
