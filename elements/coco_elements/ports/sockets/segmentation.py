"""Helpers for kernels that split a frame to fit an MTU.

TCP is split into segments. Other IPv4 is fragmented, unless its sender forbids that.
"""

from typing import Any

from coco_elements.sdk import Bytes, inline, wide
from coco_elements.sdk.headers import FRAGMENT, TCP, UNREADABLE
from coco_elements.sdk.octets import add_words, fold, get16, get32, put16, put32, sum_payload

ETHERNET_HEADER, TCP_CHECKSUM = 14, 16
VIRTIO_HEADER = 10  # the size of a struct virtio_net_hdr
_FIN, _PSH, _CWR = 0x01, 0x08, 0x80
_DONT_FRAGMENT, _MORE_FRAGMENTS = 0x4000, 0x2000
# The values of a virtio header's first two fields.
_NEEDS_CHECKSUM = 1
_GSO_TCP_V4, _GSO_TCP_V6, _GSO_ECN = 1, 4, 0x80


@inline
def is_whole_tcp(packet: Any) -> bool:
    return bool(packet["protocol"] == TCP and not packet["flags"] & (FRAGMENT | UNREADABLE))


@inline
def pseudo_header(frame: Bytes, packet: Any, end: int) -> int:
    """Returns the unfinished checksum of a TCP or UDP packet that ends at this offset."""
    start, stop = (12, 20) if packet["version"] == 4 else (8, 40)
    total = add_words(frame, packet["l3"] + start, packet["l3"] + stop)
    return fold(total + wide(packet["protocol"]) + end - wide(packet["l4"]))


@inline
def segment_sizes(frame: Bytes, packet: Any, mtu: int) -> tuple[int, int]:
    """Returns the length of the headers that each segment repeats, and of its payload.

    A payload length of 0 means that the frame cannot be split.
    """
    l3, l4, payload = wide(packet["l3"]), wide(packet["l4"]), wide(packet["payload"])
    if not packet["version"] or packet["flags"] & UNREADABLE:
        return 0, 0
    if is_whole_tcp(packet):
        # Tiny segments would let one frame turn into thousands.
        fits = payload < packet["end"] and payload - l3 <= mtu // 2 and l3 <= mtu // 2
        return payload, (mtu - (payload - l3) if fits else 0)
    if packet["version"] == 4 and not get16(frame, l3 + 6) & _DONT_FRAGMENT and l3 <= mtu // 2:
        last = (get16(frame, l3 + 6) & 0x1FFF) * 8 + packet["end"] - l3
        return l4, (mtu - (l4 - l3) & ~7 if l4 < packet["end"] and last <= 65535 else 0)
    return 0, 0


@inline
def fix_headers(headers: Bytes, payload: Bytes, packet: Any, number: int, step: int) -> None:
    """Corrects a copy of a frame's headers for one of its segments, which are `step` apart."""
    l3, l4, end = packet["l3"], packet["l4"], len(headers) + len(payload)
    last = end + number * step == packet["end"]
    if is_whole_tcp(packet):
        if packet["version"] == 4:
            put16(headers, l3 + 4, get16(headers, l3 + 4) + number)
        put32(headers, l4 + 4, get32(headers, l4 + 4) + number * step)
        headers[l4 + 13] &= ~((0 if last else _FIN | _PSH) | (_CWR if number else 0))
        put16(headers, l4 + TCP_CHECKSUM, pseudo_header(headers, packet, end))
        total = add_words(headers, l4, len(headers)) + sum_payload(payload)
        put16(headers, l4 + TCP_CHECKSUM, ~fold(total))
    else:
        field = get16(headers, l3 + 6) + number * step // 8
        put16(headers, l3 + 6, field if last else field | _MORE_FRAGMENTS)
    if packet["version"] == 6:
        put16(headers, l3 + 4, end - l3 - 40)
    else:
        put16(headers, l3 + 2, end - l3)
        put16(headers, l3 + 10, 0)
        put16(headers, l3 + 10, ~fold(add_words(headers, l3, l4)))


@inline
def suits_gso(packet: Any) -> bool:
    """Says whether a frame is plain TCP, which every kernel can segment."""
    plain = packet["l3"] == ETHERNET_HEADER and (
        packet["version"] == 4 or packet["l4"] == ETHERNET_HEADER + 40
    )
    return bool(plain and is_whole_tcp(packet) and packet["end"] == packet["length"])


@inline
def request_gso(virtio: Bytes, frame: Bytes, packet: Any, step: int) -> None:
    """Fills in the virtio header of a large frame, and makes its checksum an unfinished one."""
    l4, kind = wide(packet["l4"]), _GSO_TCP_V4 if packet["version"] == 4 else _GSO_TCP_V6
    virtio[0], virtio[1] = _NEEDS_CHECKSUM, kind | (_GSO_ECN if frame[l4 + 13] & _CWR else 0)
    for field, value in enumerate((wide(packet["payload"]), step, l4, TCP_CHECKSUM), 1):
        virtio[2 * field], virtio[2 * field + 1] = value & 0xFF, value >> 8  # little-endian
    put16(frame, l4 + TCP_CHECKSUM, pseudo_header(frame, packet, len(frame)))
