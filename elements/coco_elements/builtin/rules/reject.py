"""Builds the answer to a rejected packet: a TCP reset, or an ICMP "destination unreachable"."""

import ipaddress
import struct
from typing import Any

from coco_elements.sdk.headers import (
    ALREADY_OPEN,
    FRAGMENT,
    HAS_PROTOCOL,
    ICMP,
    ICMPV6,
    LATER_FRAGMENT,
    NEIGHBOUR_DISCOVERY,
    TCP,
    UDP,
    UNREADABLE,
    address,
)

_FIN, _SYN, _RST, _ACK = 0x01, 0x02, 0x04, 0x10
_TCP = struct.Struct("!HHIIBBHHH")
_HOP_LIMIT, _DONT_FRAGMENT = 64, 0x4000
_ICMP_QUERIES = 0, 8, 13, 14, 15, 16, 17, 18
# By IP version: the type and code of "port unreachable" and of "administratively prohibited", and
# the longest quote, with which the packet has the 576 or 1,280 bytes that every host accepts.
_UNREACHABLE = {4: (b"\x03\x03", b"\x03\x0d", 548), 6: (b"\x01\x04", b"\x01\x01", 1232)}


def answer(frame: bytes, packet: Any) -> bytes | None:
    """Returns the frame to send back, from the packet's destination. Some packets get none."""
    if not _may_answer(frame, packet):
        return None
    version, l3, l4, end = (int(packet[name]) for name in ("version", "l3", "l4", "end"))
    ends = b"".join(ipaddress.ip_address(address(packet, side)).packed for side in ("dst", "src"))
    if packet["protocol"] == TCP and not packet["flags"] & FRAGMENT:
        size = end + int(packet["missing"] if end == len(frame) else 0) - int(packet["payload"])
        protocol, body, checksum_at = TCP, _reset(frame[l4 : l4 + _TCP.size], size), 16
    else:
        no_port, prohibited, longest = _UNREACHABLE[version]
        kind = no_port if packet["protocol"] == UDP else prohibited
        protocol, checksum_at = ICMP if version == 4 else ICMPV6, 2
        body = kind + bytes(6) + frame[l3 : min(end, l3 + longest)]
    pseudo_header = b"" if protocol == ICMP else ends + struct.pack("!HH", protocol, len(body))
    body = _with_checksum(body, checksum_at, pseudo_header)
    return frame[6:12] + frame[:6] + frame[12:l3] + _ip_header(version, ends, protocol, body) + body


def _may_answer(frame: bytes, packet: Any) -> bool:
    """No error is sent about an error, or to or from many hosts (RFC 1122, RFC 4443)."""
    excluded = UNREADABLE | LATER_FRAGMENT | NEIGHBOUR_DISCOVERY | ALREADY_OPEN
    if packet["flags"] & excluded or not packet["flags"] & HAS_PROTOCOL or frame[0] & 1:
        return False
    for side in ("src", "dst"):
        host = ipaddress.ip_address(address(packet, side))
        if host.is_multicast or host.is_unspecified or host.packed == b"\xff" * 4:
            return False
    header = frame[packet["l4"] : packet["end"]][: _TCP.size]
    if packet["protocol"] == TCP:
        return len(header) == _TCP.size and not header[13] & _RST
    if packet["protocol"] == ICMP:
        return bool(header) and header[0] in _ICMP_QUERIES
    return packet["protocol"] != ICMPV6 or (bool(header) and header[0] >= 128)


def _reset(header: bytes, payload_size: int) -> bytes:
    """Returns the reset that a closed port would send (RFC 9293, 3.10.7.1)."""
    source, target, sequence, acknowledged, _, flags, *_ = _TCP.unpack(header)
    if flags & _ACK:
        return _TCP.pack(target, source, acknowledged, 0, 5 << 4, _RST, 0, 0, 0)
    following = sequence + payload_size + bool(flags & _SYN) + bool(flags & _FIN)
    return _TCP.pack(target, source, 0, following & 0xFFFFFFFF, 5 << 4, _RST | _ACK, 0, 0, 0)


def _ip_header(version: int, ends: bytes, protocol: int, body: bytes) -> bytes:
    if version == 6:
        return struct.pack("!IHBB", 6 << 28, len(body), protocol, _HOP_LIMIT) + ends
    fields = 0x45, 20 + len(body), _DONT_FRAGMENT, _HOP_LIMIT, protocol
    return _with_checksum(struct.pack("!BxHxxHBBxx", *fields) + ends, 10)


def _with_checksum(data: bytes, at: int, pseudo_header: bytes = b"") -> bytes:
    """The one's complement sum of 16-bit words is their number's remainder modulo 65,535."""
    total = int.from_bytes(pseudo_header + data + bytes(len(data) % 2))
    return data[:at] + (-total % 0xFFFF).to_bytes(2) + data[at + 2 :]
