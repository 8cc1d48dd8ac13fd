"""Changes an IPv4 packet's address and port, and keeps all its checksums right (RFC 1624)."""

from typing import Any

from coco_elements.sdk.headers import (
    ECHO,
    FOLLOWS,
    HAS_PORTS,
    ICMP,
    ICMP_ERROR,
    TCP,
    UDP,
    UNREADABLE,
)
from coco_elements.sdk.jit import Bytes, inline
from coco_elements.sdk.octets import add_words, fold, get16, get32, put16, put32

SOURCE, DESTINATION = 0, 1


@inline
def _adjust(frame: Bytes, at: int, change: int) -> None:
    """Updates the checksum at an offset, given how much its sum has changed."""
    put16(frame, at, ~fold((~get16(frame, at) & 0xFFFF) + change))


@inline
def _set_address(frame: Bytes, l3: int, end: int, address: int) -> int:
    """Sets one address and the IP checksum. Returns the change for the transport checksum."""
    gone = ~get32(frame, l3 + 12 + 4 * end)
    put32(frame, l3 + 12 + 4 * end, address)
    change = (gone >> 16 & 0xFFFF) + (gone & 0xFFFF) + (address >> 16) + (address & 0xFFFF)
    _adjust(frame, l3 + 10, change)
    return change


@inline
def _set_end(frame: Bytes, flow: Any, end: int, address: int, port: int) -> None:
    """Sets the address and port of the source or the destination, and updates the checksums."""
    change, l4 = _set_address(frame, flow["l3"], end, address), flow["l4"]
    if flow["flags"] & ECHO:
        _adjust(frame, l4 + 2, (~get16(frame, l4 + 4) & 0xFFFF) + port)
        put16(frame, l4 + 4, port)
    elif flow["flags"] & HAS_PORTS:
        change += (~get16(frame, l4 + 2 * end) & 0xFFFF) + port
        put16(frame, l4 + 2 * end, port)
        # A packet quoted in an ICMP error may be cut off before its checksum. In UDP, a checksum of
        # zero means that there is none.
        if flow["protocol"] == TCP and l4 + 18 <= flow["end"]:
            _adjust(frame, l4 + 16, change)
        elif flow["protocol"] == UDP and l4 + 8 <= flow["end"] and get16(frame, l4 + 6):
            _adjust(frame, l4 + 6, change)
            put16(frame, l4 + 6, get16(frame, l4 + 6) or 0xFFFF)


@inline
def can_rewrite(flow: Any) -> bool:
    """Says whether `rewrite` can handle the packet.

    It must be IPv4 with TCP, UDP or a ping, and its ports must be known. A first fragment must be
    long enough to hold the transport checksum.
    """
    flags, protocol = flow["flags"], flow["protocol"]
    if flow["version"] != 4 or flags & UNREADABLE or protocol not in (TCP, UDP, ICMP):
        return False
    if flags & HAS_PORTS and not flags & ICMP_ERROR:
        return bool(flow["l4"] + (18 if protocol == TCP else 8) <= flow["end"])
    return bool(flags & (HAS_PORTS | ECHO | FOLLOWS))


@inline
def rewrite(frame: Bytes, packet: Any, flow: Any, end: int, address: int, port: int) -> None:
    """Sets the address and port of one end of a packet, which is SOURCE or DESTINATION.

    `flow` is the packet's record from `flows_of`. In an ICMP error, the quoted packet is rewritten
    too. Check `can_rewrite` first.
    """
    if not packet["flags"] & ICMP_ERROR:
        _set_end(frame, flow, end, address, port)
        if packet["flags"] & FOLLOWS:  # A later fragment has its ports only in its record.
            if end == SOURCE or flow["protocol"] == ICMP:
                packet["src_port"] = port
            if end == DESTINATION or flow["protocol"] == ICMP:
                packet["dst_port"] = port
        return
    start, stop = flow["l3"], min(flow["l4"] + 20, packet["end"])
    before = fold(add_words(frame, start, stop))
    _set_end(frame, flow, 1 - end, address, port)
    _adjust(frame, packet["l4"] + 2, (~before & 0xFFFF) + fold(add_words(frame, start, stop)))
    # The outer address is rewritten even if it is a router's, since the other side cannot reach it.
    _set_address(frame, packet["l3"], end, address)


@inline
def update_record(frame: Bytes, packet: Any) -> None:
    """Copies what `rewrite` has set into the record, so that the frame need not be parsed again."""
    if packet["flags"] & HAS_PORTS:
        l3, l4 = packet["l3"], packet["l4"]
        packet["src_low"], packet["dst_low"] = get32(frame, l3 + 12), get32(frame, l3 + 16)
        packet["src_port"], packet["dst_port"] = get16(frame, l4), get16(frame, l4 + 2)
