"""A port for the Network Service Header (RFC 8300), carried in VXLAN-GPE.

A bare IP packet gets an Ethernet header with an all-zero destination, and a frame with that
destination leaves as bare IP again. Context headers are not carried through the chain.
"""

import struct
from typing import NamedTuple

from coco_elements.ports.sockets.transmit import Tunnels
from coco_elements.ports.sockets.tunnel_port import TunnelPort
from coco_elements.protocol.plan import NshPlan
from coco_elements.sdk import Bytes, Packets, frame_of, inline, kernel, wide
from coco_elements.sdk.octets import get16, get32, get48, put16, put48
from coco_elements.sdk.steps import Scratch, Step, unpack

_GPE, _NSH, _MACS, _ETHERNET = 8, 8, 12, 14
_GPE_FLAGS, _GPE_OAM, _NSH_OAM = 0x0C, 0x01, 0x20  # a VNI and a next protocol follow
_IPV4, _IPV6, _FRAME, _NEXT_IS_NSH = 1, 2, 3, 4
_TTL = 63
_TAKEN, _NOT_NSH, _WRONG_VNI, _WRONG_PATH, _OAM, _EXPIRED = range(6)
_REASONS = "not_nsh", "wrong_vni", "wrong_spi", "oam", "path_expired"


class _Path(NamedTuple):
    """The service path whose packets a port accepts."""

    vni: int
    spi: int
    pass_oam: bool


@inline
def _check(datagram: Bytes, path: _Path) -> int:
    """Returns _TAKEN for a datagram of this path, or else the reason to drop it."""
    vni, spi, pass_oam = path
    if len(datagram) < _GPE + _NSH or datagram[0] & 0x3C != _GPE_FLAGS:
        return _NOT_NSH
    nsh = datagram[_GPE:]
    size, kind, inner = (wide(nsh[1]) & 63) * 4, nsh[2] & 15, nsh[3]
    if datagram[3] != _NEXT_IS_NSH or nsh[0] >> 6 or not _IPV4 <= inner <= _FRAME:
        return _NOT_NSH
    if not ((kind == 1 and size == 24) or (kind == 2 and size >= _NSH)):
        return _NOT_NSH
    if len(nsh) < size + (_ETHERNET if inner == _FRAME else 1):
        return _NOT_NSH
    if get32(datagram, 4) >> 8 != vni:
        return _WRONG_VNI
    if get32(nsh, 4) >> 8 != spi:
        return _WRONG_PATH
    if (datagram[0] & _GPE_OAM or nsh[0] & _NSH_OAM) and not pass_oam:
        return _OAM
    return _TAKEN if nsh[7] else _EXPIRED


@kernel
def _unwrap(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    path, verdicts, dropped = unpack(state, _Path), unpack(scratch, Scratch).verdicts, 0
    for i in range(len(packets)):
        packet, datagram = packets[i], frame_of(data, packets[i])
        verdicts[i] = _check(datagram, path)
        if verdicts[i] != _TAKEN:
            dropped += 1
            continue
        start, inner = _GPE + (wide(datagram[_GPE + 1]) & 63) * 4, datagram[_GPE + 3]
        if inner != _FRAME:  # The Ethernet header takes the place of the tunnel's.
            start -= _ETHERNET
            put48(datagram, start, 0)
            put48(datagram, start + 6, 0)
            put16(datagram, start + _MACS, 0x0800 if inner == _IPV4 else 0x86DD)
        packet["offset"], packet["length"] = packet["offset"] + start, len(datagram) - start
    return dropped


@kernel
def _choose_protocol(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Gives each frame the tunnel whose row is its next protocol, less one."""
    rows = unpack(scratch, Scratch).rows
    for i in range(len(packets)):
        frame = frame_of(data, packets[i])
        kind = get16(frame, _MACS) if len(frame) > _ETHERNET and not get48(frame, 0) else 0
        rows[i] = (_IPV4 if kind == 0x0800 else _IPV6 if kind == 0x86DD else _FRAME) - 1
    return 0


class NshPort(TunnelPort[NshPlan]):
    """Receives and sends the packets of one service path."""

    def _set_up_tunnel(self, peer: Bytes) -> Step:
        plan = self.plan
        gpe = struct.pack("!BxxBI", _GPE_FLAGS, _NEXT_IS_NSH, plan.vni << 8)
        headers = [
            gpe + struct.pack("!HBBI", _TTL << 6 | _NSH // 4, 2, inner, plan.spi << 8 | plan.si)
            for inner in (_IPV4, _IPV6, _FRAME)
        ]
        tunnels = Tunnels.to_one(peer, headers, (_ETHERNET, _ETHERNET, 0))
        self.send_step.set_tunnels(tunnels, Step(_choose_protocol))
        return Step(_unwrap, _Path(plan.vni, plan.spi, plan.pass_oam), _REASONS)
