"""Does the work that a sender left to its network card: checksums and segmentation.

A frame that crosses a veth pair never meets a card. With Linux's default offloads it arrives with a
checksum that covers only the pseudo-header, and it may be up to 64 KiB long.
"""

from typing import Any, NamedTuple

import numpy as np

from coco_elements.sdk import Batch, Bytes, Int32s, Int64s, Packets, inline, kernel, wide
from coco_elements.sdk.headers import FRAGMENT, TCP, UDP, UNREADABLE
from coco_elements.sdk.octets import add_words, copy, fold, get16, get32, put16, put32

_FIN, _PSH, _CWR = 0x01, 0x08, 0x80
_SYN, _END_OF_OPTIONS, _NO_OPERATION, _MSS = 0x02, 0, 1, 2
_DONT_FRAGMENT, _MORE_FRAGMENTS = 0x4000, 0x2000
_ETHERNET_HEADER = 14
# A struct virtio_net_hdr that asks for nothing, and the values of its first two fields.
_VIRTIO_HEADER = np.zeros(10, np.uint8)
_NEEDS_CHECKSUM = 1
_GSO_TCP_V4, _GSO_TCP_V6, _GSO_ECN = 1, 4, 0x80


class Segments(NamedTuple):
    """Frames that fit an MTU, back to back, each after a copy of one tunnel header."""

    data: Bytes
    starts: Int64s  # where each segment starts, and where the last one ends
    frames: Int32s  # the frame of the batch that each segment comes from
    too_big: int  # how many frames exceed the MTU and cannot be split


class _Limit(NamedTuple):
    mtu: int
    only_tcp: bool  # Other frames stay whole, and the kernel fragments the tunnel's datagram.
    gso: bool  # TCP frames that the kernel can segment stay whole.


@inline
def _pseudo_header(frame: Bytes, packet: Any, end: int) -> int:
    start, stop = (12, 20) if packet["version"] == 4 else (8, 40)
    total = add_words(frame, packet["l3"] + start, packet["l3"] + stop)
    return total + wide(packet["protocol"]) + end - wide(packet["l4"])


@inline
def _finish_checksum(frame: Bytes, packet: Any, field: int, end: int) -> None:
    checksum = ~fold(add_words(frame, packet["l4"], end)) & 0xFFFF
    put16(frame, field, 0xFFFF if checksum == 0 and packet["protocol"] == UDP else checksum)


@kernel
def finish_checksums(data: Bytes, packets: Packets) -> None:
    """Completes the checksums that cover only the pseudo-header.

    A checksum that is wrong in any other way is left as it is, for the receiver to detect.
    """
    for i in range(len(packets)):
        packet = packets[i]
        if packet["protocol"] not in (TCP, UDP) or packet["flags"] & (FRAGMENT | UNREADABLE):
            continue
        frame = data[packet["offset"] : packet["offset"] + packet["length"]]
        field, end = packet["l4"] + (16 if packet["protocol"] == TCP else 6), packet["end"]
        if field + 2 <= end and get16(frame, field) == fold(_pseudo_header(frame, packet, end)):
            _finish_checksum(frame, packet, field, end)


@kernel
def clamp_mss(data: Bytes, packets: Packets, mtu: int) -> None:
    """Lowers the segment size that each SYN offers, so that TCP's packets will fit the MTU."""
    for i in range(len(packets)):
        packet = packets[i]
        at, end = wide(packet["l4"]) + 20, wide(packet["payload"])
        if packet["protocol"] != TCP or packet["flags"] & (FRAGMENT | UNREADABLE) or at >= end:
            continue
        frame = data[packet["offset"] : packet["offset"] + packet["length"]]
        if not frame[packet["l4"] + 13] & _SYN:
            continue
        while at + 4 <= end and frame[at] != _MSS and frame[at] != _END_OF_OPTIONS:
            at += 1 if frame[at] == _NO_OPERATION else max(2, wide(frame[at + 1]))
        most = mtu - (40 if packet["version"] == 4 else 60)
        if at + 4 <= end and frame[at] == _MSS and get16(frame, at + 2) > most:
            field, before = packet["l4"] + 16, fold(add_words(frame, packet["l4"], end))
            put16(frame, at + 2, most)
            change = (~before & 0xFFFF) + fold(add_words(frame, packet["l4"], end))
            put16(frame, field, ~fold((~get16(frame, field) & 0xFFFF) + change))


@inline
def _segment_sizes(frame: Bytes, packet: Any, mtu: int) -> tuple[int, int]:
    """Returns the length of the headers that each segment repeats, and of its payload.

    A payload length of 0 means that the frame cannot be split.
    """
    l3, l4, payload = wide(packet["l3"]), wide(packet["l4"]), wide(packet["payload"])
    if not packet["version"] or packet["flags"] & UNREADABLE:
        return 0, 0
    if packet["protocol"] == TCP and not packet["flags"] & FRAGMENT:
        # Tiny segments would let one frame turn into thousands.
        fits = payload < packet["end"] and payload - l3 <= mtu // 2 and l3 <= mtu // 2
        return payload, (mtu - (payload - l3) if fits else 0)
    if packet["version"] == 4 and not get16(frame, l3 + 6) & _DONT_FRAGMENT and l3 <= mtu // 2:
        last = (get16(frame, l3 + 6) & 0x1FFF) * 8 + packet["end"] - l3
        return l4, (mtu - (l4 - l3) & ~7 if l4 < packet["end"] and last <= 65535 else 0)
    return 0, 0


@inline
def _suits_gso(frame: Bytes, packet: Any, mtu: int) -> bool:
    """Whether the frame is too large, and is plain TCP, which every kernel can segment."""
    if packet["protocol"] != TCP or packet["flags"] & FRAGMENT or packet["end"] != len(frame):
        return False
    plain = packet["l3"] == _ETHERNET_HEADER and (
        packet["version"] == 4 or packet["l4"] == _ETHERNET_HEADER + 40
    )
    large = len(frame) - _ETHERNET_HEADER > mtu
    return bool(plain and large and _segment_sizes(frame, packet, mtu)[1] > 0)


@inline
def _stays_whole(frame: Bytes, packet: Any, limit: _Limit) -> bool:
    if packet["length"] - packet["l3"] <= limit.mtu:
        return True
    if limit.gso and _suits_gso(frame, packet, limit.mtu):
        return True
    is_tcp = packet["protocol"] == TCP and not packet["flags"] & FRAGMENT
    return limit.only_tcp and not (is_tcp and _segment_sizes(frame, packet, limit.mtu)[1] > 0)


@inline
def _set_ip_length(piece: Bytes, packet: Any) -> None:
    l3 = packet["l3"]
    if packet["version"] == 6:
        put16(piece, l3 + 4, len(piece) - l3 - 40)
        return
    put16(piece, l3 + 2, len(piece) - l3)
    put16(piece, l3 + 10, 0)
    put16(piece, l3 + 10, ~fold(add_words(piece, l3, packet["l4"])))


@inline
def _fix_headers(piece: Bytes, packet: Any, number: int, position: int, last: bool) -> None:
    """Corrects the copied headers of the segment that starts `position` bytes into the payload."""
    l3, l4 = packet["l3"], packet["l4"]
    if packet["protocol"] == TCP and not packet["flags"] & FRAGMENT:
        if packet["version"] == 4:
            put16(piece, l3 + 4, get16(piece, l3 + 4) + number)
        put32(piece, l4 + 4, get32(piece, l4 + 4) + position)
        piece[l4 + 13] &= ~((0 if last else _FIN | _PSH) | (_CWR if number else 0))
        put16(piece, l4 + 16, fold(_pseudo_header(piece, packet, len(piece))))
        _finish_checksum(piece, packet, l4 + 16, len(piece))
    else:
        field = get16(piece, l3 + 6) + position // 8
        put16(piece, l3 + 6, field if last else field | _MORE_FRAGMENTS)
    _set_ip_length(piece, packet)


@kernel
def _measure(data: Bytes, packets: Packets, limit: _Limit) -> tuple[int, int, int]:
    """Returns the number of segments, their total size, and how many frames cannot be split."""
    segments = size = too_big = 0
    for i in range(len(packets)):
        packet = packets[i]
        frame = data[packet["offset"] : packet["offset"] + packet["length"]]
        if _stays_whole(frame, packet, limit):
            segments, size = segments + 1, size + packet["length"]
            continue
        headers, step = _segment_sizes(frame, packet, limit.mtu)
        if step:
            count = (packet["end"] - headers + step - 1) // step
            segments, size = segments + count, size + packet["end"] + (count - 1) * headers
        else:
            too_big += 1
    return segments, size, too_big


@kernel
def _segment(
    data: Bytes, packets: Packets, limit: _Limit, tunnel: Bytes, segments: Segments
) -> None:
    """Fills `segments`, whose arrays have the sizes that `_measure` gave."""
    out, starts, frames, _ = segments
    count = at = 0
    for i in range(len(packets)):
        packet = packets[i]
        frame = data[packet["offset"] : packet["offset"] + packet["length"]]
        whole = _stays_whole(frame, packet, limit)
        headers, step = (len(frame), 1) if whole else _segment_sizes(frame, packet, limit.mtu)
        rest = 0 if whole else packet["end"] - headers
        for number in range(max(1, (rest + step - 1) // step) if step else 0):
            starts[count], frames[count] = at, i
            position = number * step
            size = min(step, rest - position)
            copy(out, at, tunnel, 0, len(tunnel))
            at += len(tunnel)
            copy(out, at, frame, 0, headers)
            if not whole:
                copy(out, at + headers, frame, headers + position, size)
                last = position + size == rest
                _fix_headers(out[at : at + headers + size], packet, number, position, last)
            count, at = count + 1, at + headers + size
    starts[count] = at


@kernel
def _request_gso(data: Bytes, packets: Packets, mtu: int, segments: Segments) -> None:
    """Fills in the virtio header of each large frame, and makes its checksum unfinished again."""
    out, starts, frames, _ = segments
    for number in range(len(frames)):
        packet = packets[frames[number]]
        frame = data[packet["offset"] : packet["offset"] + packet["length"]]
        if not _suits_gso(frame, packet, mtu):
            continue
        at, l4 = starts[number], wide(packet["l4"])
        headers, step = _segment_sizes(frame, packet, mtu)
        kind = _GSO_TCP_V4 if packet["version"] == 4 else _GSO_TCP_V6
        out[at], out[at + 1] = _NEEDS_CHECKSUM, kind | (_GSO_ECN if frame[l4 + 13] & _CWR else 0)
        for field, value in enumerate((headers, step, l4, 16), 1):  # These are little-endian.
            out[at + 2 * field], out[at + 2 * field + 1] = value & 0xFF, value >> 8
        checksum = fold(_pseudo_header(frame, packet, len(frame)))
        put16(out, starts[number + 1] - len(frame) + l4 + 16, checksum)


def _segments(batch: Batch, limit: _Limit, header: Bytes) -> Segments:
    count, size, too_big = _measure(batch.data, batch.packets, limit)
    data = np.empty(size + count * len(header), np.uint8)
    starts, frames = np.empty(count + 1, np.int64), np.empty(count, np.int32)
    segments = Segments(data, starts, frames, too_big)
    _segment(batch.data, batch.packets, limit, header, segments)
    return segments


def segment(batch: Batch, mtu: int, tunnel: Bytes, only_tcp: bool = False) -> Segments:
    """Splits frames that exceed the MTU, and puts the header `tunnel` before each result.

    TCP is split into segments. Other IPv4 is fragmented, unless its sender forbids that. With
    `only_tcp`, all other frames are left as they are, whatever their size.
    """
    return _segments(batch, _Limit(mtu, only_tcp, gso=False), tunnel)


def segment_with_gso(batch: Batch, mtu: int) -> Segments:
    """Like `segment`, but leaves large TCP frames whole, for the kernel or the card to split.

    Each result follows a virtio header, so it needs a packet socket with PACKET_VNET_HDR.
    """
    segments = _segments(batch, _Limit(mtu, only_tcp=False, gso=True), _VIRTIO_HEADER)
    _request_gso(batch.data, batch.packets, mtu, segments)
    return segments
