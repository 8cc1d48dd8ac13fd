"""A port for all frames of a network interface. Its packet socket needs CAP_NET_RAW."""

import contextlib
import fcntl
import socket
import struct

import numpy as np

from coco_elements.ports.base import StageCounters
from coco_elements.ports.sockets import offload
from coco_elements.ports.sockets.batch_io import ANCILLARY_SIZE, SLOT, BatchSocket, Datagrams
from coco_elements.ports.sockets.socket_port import SocketPort
from coco_elements.protocol.plan import InterfacePlan
from coco_elements.sdk import Batch, Bytes, Int64s, Packets, kernel
from coco_elements.sdk.batch import describe
from coco_elements.sdk.headers import Parser
from coco_elements.sdk.octets import copy

_SOL_PACKET, _ADD_MEMBERSHIP, _STATISTICS, _AUXDATA, _IGNORE_OUTGOING = 263, 1, 6, 8, 23
_VNET_HDR, _SIOCGIFMTU = 15, 0x8921
_PROMISCUOUS, _EVERY_PROTOCOL = 1, 3
# No frame has this protocol: values below 0x600 are lengths, and Linux has not assigned it.
_NO_PROTOCOL = 0x05FF
# Offsets in a frame's ancillary data: its status, the VLAN tag that Linux took off, and that tag's
# type. _HAS_TAG is a bit of the status.
_STATUS, _TAG, _TAG_TYPE, _HAS_TAG = 16, 32, 34, 0x10
_MACS, _ETHERNET_HEADER, _NO_HEADER = 12, 14, np.zeros(0, np.uint8)


class _PacketSocket(BatchSocket):
    """A promiscuous AF_PACKET socket on one interface."""

    def __init__(self, name: str) -> None:
        try:
            self.index = socket.if_nametoindex(name)
            super().__init__(socket.AF_PACKET, socket.SOCK_RAW)
        except PermissionError:
            raise OSError(f"the interface {name} needs the capability NET_RAW") from None
        except OSError:
            raise OSError(f"there is no interface {name} here") from None
        self._name = name
        membership = struct.pack("iHH8x", self.index, _PROMISCUOUS, 0)
        self._socket.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, membership)
        self._socket.setsockopt(_SOL_PACKET, _AUXDATA, 1)
        self._socket.setsockopt(_SOL_PACKET, _IGNORE_OUTGOING, 1)

    def listen(self, wanted: bool) -> None:
        """Starts or stops receiving. The socket can send either way."""
        with contextlib.suppress(OSError):  # The interface has gone, which the port reports.
            self._socket.bind((self._name, _EVERY_PROTOCOL if wanted else _NO_PROTOCOL))

    def dropped(self) -> int:
        return int(struct.unpack("II", self._socket.getsockopt(_SOL_PACKET, _STATISTICS, 8))[1])

    def send(self, data: Bytes, starts: Int64s) -> int:
        name = struct.pack("=HHi", self.family, 0, self.index)
        return self._send(data, starts, self._only(name), 0)

    def send_with_gso(self, data: Bytes, starts: Int64s) -> int:
        """Sends frames that each follow a virtio header.

        The option is not left on, because Linux then discards each received frame whose offloads
        that header cannot describe, such as a large frame inside a tunnel.
        """
        self._socket.setsockopt(_SOL_PACKET, _VNET_HDR, 1)
        try:
            return self.send(data, starts)
        finally:
            self._socket.setsockopt(_SOL_PACKET, _VNET_HDR, 0)

    def mtu(self) -> int:
        """The interface's own MTU, or 0 if the interface has gone."""
        try:
            answer = fcntl.ioctl(self._socket, _SIOCGIFMTU, struct.pack("40s", self._name.encode()))
        except OSError:
            return 0
        return int(struct.unpack_from("i", answer, 16)[0])


@kernel
def _extract_frames(received: Datagrams, ancillary: Bytes, data: Bytes, packets: Packets) -> int:
    """Copies the frames into a batch, with the VLAN tags that Linux took off. Returns how many."""
    slots, lengths, now = received
    count = at = 0
    for slot in range(len(lengths)):
        if not _MACS <= lengths[slot] <= SLOT:
            continue
        auxdata = ancillary[slot * ANCILLARY_SIZE :]
        tag = 4 if auxdata[_STATUS] & _HAS_TAG else 0
        copy(data, at, slots, slot * SLOT, _MACS)
        if tag:  # The ancillary data is little-endian.
            data[at + _MACS], data[at + _MACS + 1] = auxdata[_TAG_TYPE + 1], auxdata[_TAG_TYPE]
            data[at + _MACS + 2], data[at + _MACS + 3] = auxdata[_TAG + 1], auxdata[_TAG]
        copy(data, at + _MACS + tag, slots, slot * SLOT + _MACS, lengths[slot] - _MACS)
        describe(packets[count], at, lengths[slot] + tag, now)
        count, at = count + 1, at + lengths[slot] + tag
    return count


class InterfacePort(SocketPort[InterfacePlan, _PacketSocket]):
    """Receives and sends plain Ethernet frames."""

    def __init__(
        self, chain: str, plan: InterfacePlan, counters: StageCounters, parser: Parser
    ) -> None:
        super().__init__(chain, plan, counters, parser, _PacketSocket(plan.name))
        self._gso = False  # whether the segments that are being sent have virtio headers

    def configure(self, plan: InterfacePlan, buckets: list[int]) -> None:
        """Listens only on the core that owns the port, or every frame would arrive twice."""
        self.plan = plan
        self.socket.listen(bool(buckets))

    def is_stale(self) -> bool:
        try:
            return socket.if_nametoindex(self.plan.name) != self.socket.index
        except OSError:
            return True

    def extract_frames(self, received: Datagrams, data: Bytes, packets: Packets) -> int:
        count = _extract_frames(received, self.socket.ancillary, data, packets)
        self.counters.drop_on_arrival("too_big", len(received.lengths) - count)
        return count

    def segment(self, batch: Batch) -> offload.Segments:
        mtu = self.plan.mtu
        largest = batch.packets["length"].max() if batch.size > mtu else 0
        # Linux does not check that the segments fit the interface, so they could be lost uncounted.
        self._gso = largest > mtu + _ETHERNET_HEADER and mtu <= self.socket.mtu()
        if self._gso:
            return offload.segment_with_gso(batch, mtu)
        return offload.segment(batch, mtu, _NO_HEADER)

    def transmit(self, data: Bytes, starts: Int64s) -> int:
        return (self.socket.send_with_gso if self._gso else self.socket.send)(data, starts)
