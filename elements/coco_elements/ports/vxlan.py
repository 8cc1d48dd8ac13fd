"""A port for Ethernet frames in VXLAN (RFC 7348)."""

import struct

import numpy as np

from coco_elements.ports.sockets import offload
from coco_elements.ports.sockets.batch_io import SLOT, Datagrams
from coco_elements.ports.sockets.tunnel_port import TunnelPort
from coco_elements.protocol.plan import VxlanPlan
from coco_elements.sdk import Batch, Bytes, Packets, kernel
from coco_elements.sdk.batch import describe
from coco_elements.sdk.octets import copy, get32

_HEADER, _ETHERNET, _HAS_VNI = 8, 14, 0x08


@kernel
def _unwrap(received: Datagrams, vni: int, data: Bytes, packets: Packets) -> tuple[int, int, int]:
    """Copies the inner frames into a batch.

    Returns how many it copied, how many had another VNI, and the slot of the last one copied.
    """
    slots, lengths, now = received
    count = at = foreign = last = 0
    for slot in range(len(lengths)):
        start, length = slot * SLOT, lengths[slot] - _HEADER
        if length < _ETHERNET or not slots[start] & _HAS_VNI:
            continue
        if get32(slots, start + 4) >> 8 != vni:
            foreign += 1
            continue
        copy(data, at, slots, start + _HEADER, length)
        describe(packets[count], at, length, now)
        count, at, last = count + 1, at + length, slot
    return count, foreign, last


class VxlanPort(TunnelPort[VxlanPlan]):
    """Receives and sends the frames of one VNI."""

    def unwrap(
        self, received: Datagrams, data: Bytes, packets: Packets, counted: int
    ) -> tuple[int, int]:
        count, foreign, last = _unwrap(received, self.plan.vni, data, packets)
        self.counters.drop_on_arrival("wrong_vni", foreign)
        self.counters.drop_on_arrival(
            "not_vxlan", len(received.lengths) - count - foreign - counted
        )
        return count, last

    def segment(self, batch: Batch) -> offload.Segments:
        header = bytearray(struct.pack("!II", _HAS_VNI << 24, self.plan.vni << 8))
        return offload.segment(batch, self.plan.mtu, np.frombuffer(header, np.uint8))
