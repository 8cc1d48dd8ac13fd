"""Tells real IPv6 neighbour discovery (RFC 4861) from packets that only have its ICMP types.

Filters and rate limits let it pass, so it must be of no use for carrying other traffic.
"""

from typing import Any

from coco_elements.sdk.jit import Bytes, inline, wide
from coco_elements.sdk.octets import get64

_ROUTER_SOLICITATION, _ROUTER_ADVERTISEMENT, _SOLICITATION, _ADVERTISEMENT, _REDIRECT = range(
    133, 138
)
_FIXED_SIZES = 8, 16, 24, 24, 40
# A host sends its link-layer address and perhaps a nonce. A router's message fits the smallest MTU.
_HOST_OPTION_BYTES, _ROUTER_MESSAGE_BYTES = 32, 1240


@inline
def _is_link_local(high: int) -> bool:
    return high >> 54 & 0x3FF == 0x3FA


@inline
def _has_valid_options(frame: Bytes, at: int, end: int) -> bool:
    while at + 8 <= end and frame[at + 1]:
        at += 8 * wide(frame[at + 1])
    return at == end


@inline
def _has_valid_addresses(frame: Bytes, packet: Any, kind: int) -> bool:
    """One address must keep it on the link, or else be the very address that is being resolved."""
    if _is_link_local(packet["src_high"]):
        return True
    if kind in (_ROUTER_ADVERTISEMENT, _REDIRECT):
        return False
    if _is_link_local(packet["dst_high"]) or packet["dst_high"] >> 48 & 0xFFFF == 0xFF02:
        return True
    if kind == _ROUTER_SOLICITATION:
        return False
    high, low = get64(frame, packet["l4"] + 8), get64(frame, packet["l4"] + 16)
    if kind == _SOLICITATION:
        return bool(high == packet["dst_high"] and low == packet["dst_low"])
    return bool(high == packet["src_high"] and low == packet["src_low"])


@inline
def is_neighbour_discovery(frame: Bytes, packet: Any) -> bool:
    """Takes an ICMPv6 packet whose record has its addresses and offsets."""
    l3, at, end = wide(packet["l3"]), wide(packet["l4"]), wide(packet["end"])
    # Only a hop limit of 255 shows that it comes from this link. It needs no extension header, and
    # must not be fragmented (RFC 6980).
    if at != l3 + 40 or end - at < 8 or frame[l3 + 7] != 255 or frame[at + 1]:
        return False
    kind = wide(frame[at])
    if not _ROUTER_SOLICITATION <= kind <= _REDIRECT:
        return False
    fixed = _FIXED_SIZES[kind - _ROUTER_SOLICITATION]
    from_router = kind in (_ROUTER_ADVERTISEMENT, _REDIRECT)
    most = _ROUTER_MESSAGE_BYTES if from_router else fixed + _HOST_OPTION_BYTES
    # The frame's length counts, since what follows the packet's end would pass with it.
    if end - at < fixed or len(frame) - at > most:
        return False
    return _has_valid_options(frame, at + fixed, end) and _has_valid_addresses(frame, packet, kind)
