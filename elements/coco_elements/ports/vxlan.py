"""A port for Ethernet frames in VXLAN (RFC 7348)."""

import struct
from typing import NamedTuple

from coco_elements.ports.sockets.segmentation import ETHERNET_HEADER
from coco_elements.ports.sockets.transmit import Tunnels
from coco_elements.ports.sockets.tunnel_port import TunnelPort
from coco_elements.protocol.plan import VxlanPlan
from coco_elements.sdk import Bytes, Packets, frame_of, kernel
from coco_elements.sdk.octets import get32
from coco_elements.sdk.steps import Scratch, Step, unpack

HEADER, HAS_VNI = 8, 0x08
_NOT_VXLAN, _WRONG_VNI = 1, 2


class _Network(NamedTuple):
    vni: int


@kernel
def _unwrap(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    vni, verdicts, dropped = unpack(state, _Network).vni, unpack(scratch, Scratch).verdicts, 0
    for i in range(len(packets)):
        packet, datagram = packets[i], frame_of(data, packets[i])
        if len(datagram) < HEADER + ETHERNET_HEADER or not datagram[0] & HAS_VNI:
            verdicts[i] = _NOT_VXLAN
        else:
            verdicts[i] = 0 if get32(datagram, 4) >> 8 == vni else _WRONG_VNI
            packet["offset"], packet["length"] = packet["offset"] + HEADER, len(datagram) - HEADER
        dropped += verdicts[i] != 0
    return dropped


class VxlanPort(TunnelPort[VxlanPlan]):
    """Receives and sends the frames of one VNI."""

    def _set_up_tunnel(self, peer: Bytes) -> Step:
        header = struct.pack("!II", HAS_VNI << 24, self.plan.vni << 8)
        self.send_step.set_tunnels(Tunnels.to_one(peer, [header]))
        return Step(_unwrap, _Network(self.plan.vni), ["not_vxlan", "wrong_vni"])
