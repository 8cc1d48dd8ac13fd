"""A port for the Network Service Header (RFC 8300), carried in VXLAN-GPE.

A bare IP packet gets an Ethernet header with an all-zero destination, and a frame with that
destination leaves as bare IP again. Context headers are not carried through the chain.
"""

import struct
from typing import NamedTuple

import numpy as np

from coco_elements.ports.sockets import offload
from coco_elements.ports.sockets.batch_io import SLOT, Datagrams
from coco_elements.ports.sockets.tunnel_port import TunnelPort
from coco_elements.protocol.plan import NshPlan
from coco_elements.sdk import Batch, Bytes, Int64s, Packets, inline, kernel, wide
from coco_elements.sdk.batch import describe
from coco_elements.sdk.octets import copy, get16, get32, get48, put16

_GPE, _NSH, _MACS, _ETHERNET = 8, 8, 12, 14
_GPE_FLAGS, _GPE_OAM, _NSH_OAM = 0x0C, 0x01, 0x20  # a VNI and a next protocol follow
_IPV4, _IPV6, _FRAME, _NEXT_IS_NSH = 1, 2, 3, 4
_TTL = 63
_NOT_NSH, _WRONG_VNI, _WRONG_PATH, _OAM, _EXPIRED, _TAKEN = range(6)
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
def _unwrap(received: Datagrams, path: _Path, data: Bytes, packets: Packets, counts: Int64s) -> int:
    """Copies the inner frames into a batch, and returns the slot of the last one.

    `counts` gets the number of datagrams with each outcome of `_check`.
    """
    slots, lengths, now = received
    at = last = 0
    for slot in range(len(lengths)):
        datagram = slots[slot * SLOT : slot * SLOT + lengths[slot]]
        outcome = _check(datagram, path)
        if outcome == _TAKEN:
            start, inner = _GPE + (wide(datagram[_GPE + 1]) & 63) * 4, datagram[_GPE + 3]
            added = 0 if inner == _FRAME else _ETHERNET
            if added:
                data[at : at + _MACS] = 0
                put16(data, at + _MACS, 0x0800 if inner == _IPV4 else 0x86DD)
            copy(data, at + added, datagram, start, len(datagram) - start)
            describe(packets[counts[_TAKEN]], at, added + len(datagram) - start, now)
            at, last = at + added + len(datagram) - start, slot
        counts[outcome] += 1
    return last


@kernel
def _strip_ethernet(data: Bytes, starts: Int64s, out: Bytes) -> None:
    """Copies the segments without the Ethernet headers that `_unwrap` added. Updates `starts`."""
    at, header = 0, _GPE + _NSH
    for i in range(len(starts) - 1):
        piece, starts[i] = data[starts[i] : starts[i + 1]], at
        added = len(piece) > header + _ETHERNET and not get48(piece, header)
        kind = get16(piece, header + _MACS) if added else 0
        skipped = _ETHERNET if kind in (0x0800, 0x86DD) else 0
        copy(out, at, piece, 0, header)
        copy(out, at + header, piece, header + skipped, len(piece) - header - skipped)
        if skipped:
            out[at + _GPE + 3] = _IPV4 if kind == 0x0800 else _IPV6
        at += len(piece) - skipped
    starts[len(starts) - 1] = at


class NshPort(TunnelPort[NshPlan]):
    """Receives and sends the packets of one service path."""

    def configure(self, plan: NshPlan, buckets: list[int]) -> None:
        super().configure(plan, buckets)
        self._path = _Path(plan.vni, plan.spi, plan.pass_oam)

    def unwrap(
        self, received: Datagrams, data: Bytes, packets: Packets, counted: int
    ) -> tuple[int, int]:
        counts = np.zeros(_TAKEN + 1, np.int64)
        last = _unwrap(received, self._path, data, packets, counts)
        counts[_NOT_NSH] -= counted
        for reason, count in zip(_REASONS, counts.tolist(), strict=False):
            self.counters.drop_on_arrival(reason, count)
        return int(counts[_TAKEN]), last

    def segment(self, batch: Batch) -> offload.Segments:
        plan = self.plan
        header = bytearray(struct.pack("!BxxBI", _GPE_FLAGS, _NEXT_IS_NSH, plan.vni << 8))
        header += struct.pack("!HBBI", _TTL << 6 | _NSH // 4, 2, _FRAME, plan.spi << 8 | plan.si)
        segments = offload.segment(batch, plan.mtu, np.frombuffer(header, np.uint8))
        _strip_ethernet(segments.data, segments.starts, out := np.empty_like(segments.data))
        return segments._replace(data=out)
