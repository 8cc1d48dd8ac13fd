"""Parses each frame's headers into its record, and assigns the frame to a flow bucket."""

import ipaddress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from coco_elements.protocol.plan import BUCKETS, PodsPlan
from coco_elements.sdk.batch import SEGMENTS_SHIFT, Batch, Packets, extra_segments, measure
from coco_elements.sdk.jit import Bytes, Int64s, inline, kernel, slicer, wide
from coco_elements.sdk.neighbour_discovery import is_neighbour_discovery
from coco_elements.sdk.octets import AHEAD, get16, get32, get48, get64, mix, part, prefetch
from coco_elements.sdk.steps import Scratch, Step, StepAddress, call, unpack

# All cores must put a flow in the same bucket, so links compare this number. Raise it whenever the
# assignment of flows to buckets changes.
BUCKET_VERSION = 1

ICMP, TCP, UDP, ICMPV6, SCTP = 1, 6, 17, 58, 132

# A packet's flags.
HAS_ADDRESSES = 1
HAS_PROTOCOL = 2
HAS_PORTS = 4  # The ports are in this frame, and not copied from a first fragment.
FRAGMENT = 8
LATER_FRAGMENT = 16
UNREADABLE = 32  # A header is cut off or malformed. Only the fields with a HAS_ flag are known.
ARP = 64
NEIGHBOUR_DISCOVERY = 128
ECHO = 256  # a ping or its reply, whose identifier is stored as both ports
ICMP_ERROR = 512
FOLLOWS = 1024  # a later fragment that has been given the ports of its first
# A stand-in for the first packet of a connection that a pod had open when it was attached. It has
# this source MAC, and the port at the other end of the chain discards it.
ALREADY_OPEN, ALREADY_OPEN_MAC = 2048, 0x02C0C1000002

_FRAGMENT_SLOTS = 1024
# An ARP message has 28 bytes, and padding to the shortest frame makes them 46.
_LONGEST_ARP = 64


class Frames(NamedTuple):
    """The arrays of a batch, as one argument for a kernel."""

    data: Bytes
    packets: Packets
    flows: Packets  # from `flows_of`


def address(packet: Any, field: str) -> str:
    """Returns the address `"src"` or `"dst"` of a packet's record or a flow's key, as text."""
    high, low = (int(packet[f"{field}_{half}"]) % (1 << 64) for half in ("high", "low"))
    if packet["version"] == 4:
        return str(ipaddress.IPv4Address(low))
    return str(ipaddress.IPv6Address(high << 64 | low))


@slicer
def frame_of(data: Bytes, packet: Any) -> Bytes:
    """Returns the bytes of a packet's frame, without copying them. Only kernels can call it."""
    return part(data, packet["offset"], packet["length"])


@inline
def fetch_ahead(data: Bytes, packets: Packets, index: int) -> None:
    """Prefetches the headers of a frame that the loop will reach soon."""
    prefetch(data, packets[min(index + AHEAD, len(packets) - 1)]["offset"] + 12)


@inline
def both_ports(packet: Any) -> int:
    """Returns the source and destination ports as one 32-bit number."""
    return wide(packet["src_port"]) << 16 | wide(packet["dst_port"])


@inline
def has_ports(protocol: int) -> bool:
    return protocol in (TCP, UDP, SCTP)


@inline
def resolves_addresses(packet: Any) -> bool:
    """Says whether a frame is ARP or neighbour discovery, without which no IP traffic can flow."""
    is_arp = packet["flags"] & ARP and packet["length"] - packet["l3"] <= _LONGEST_ARP
    return bool(is_arp or packet["flags"] & NEIGHBOUR_DISCOVERY)


@inline
def flow_hash(flow: Any, seed: int) -> int:
    """Returns a hash that is the same for both directions of a flow."""
    source, target = flow["src_low"] << 16, flow["dst_low"] << 16
    if flow["version"] == 6:
        source = mix(mix(seed ^ flow["src_high"]) ^ flow["src_low"])
        target = mix(mix(seed ^ flow["dst_high"]) ^ flow["dst_low"])
    source, target = source ^ flow["src_port"], target ^ flow["dst_port"]
    return mix(
        mix(min(source, target) ^ seed) + max(source, target) + (wide(flow["protocol"]) << 48)
    )


@inline
def is_ascending(flow: Any) -> int:
    """Returns 1 if the source address sorts before the destination address, and otherwise 0."""
    return int((flow["src_high"], flow["src_low"]) < (flow["dst_high"], flow["dst_low"]))


@inline
def _ipv4(frame: Bytes, at: int, packet: Any) -> int:
    """Parses an IPv4 header, and returns its identification field."""
    packet["version"] = 4
    if at + 20 > len(frame) or frame[at] >> 4 != 4:
        return 0
    packet["src_low"] = get32(frame, at + 12)
    packet["dst_low"] = get32(frame, at + 16)
    packet["protocol"] = frame[at + 9]
    packet["flags"] |= HAS_ADDRESSES | HAS_PROTOCOL
    # Offloaded frames past 64 KiB carry a length of zero.
    total = get16(frame, at + 2) or len(frame) - at
    header = (wide(frame[at]) & 15) * 4
    packet["end"] = min(len(frame), at + total)
    position = get16(frame, at + 6) & 0x3FFF
    # A fragment at offset 8 could overwrite TCP's flags (RFC 1858).
    if header < 20 or (position & 0x1FFF == 1 and packet["protocol"] == TCP):
        return 0
    if at + header <= packet["end"]:
        packet["l4"] = at + header
        packet["flags"] &= ~UNREADABLE
    if position:
        packet["flags"] |= FRAGMENT | (LATER_FRAGMENT if position & 0x1FFF else 0)
    return get16(frame, at + 4)


@inline
def _is_extension(header: int) -> bool:
    return header in (0, 43, 44, 51, 60, 135, 139, 140)


@inline
def _ipv6(frame: Bytes, at: int, packet: Any) -> int:
    """Parses an IPv6 header and its extensions. Returns the identification of a fragment, or 0."""
    packet["version"] = 6
    if at + 40 > len(frame) or frame[at] >> 4 != 6:
        return 0
    packet["src_high"], packet["src_low"] = get64(frame, at + 8), get64(frame, at + 16)
    packet["dst_high"], packet["dst_low"] = get64(frame, at + 24), get64(frame, at + 32)
    packet["flags"] |= HAS_ADDRESSES
    end = min(len(frame), at + 40 + (get16(frame, at + 4) or len(frame)))
    packet["end"] = end
    following, identification = wide(frame[at + 6]), 0
    at += 40
    while _is_extension(following) and not packet["flags"] & LATER_FRAGMENT:
        if at + 8 > end:
            return identification
        size = (wide(frame[at + 1]) + 1) * 8
        if following == 51:
            size = (wide(frame[at + 1]) + 2) * 4
        elif following == 44:
            size, identification = 8, get32(frame, at + 4)
            position = get16(frame, at + 2) & 0xFFF9
            if position:
                packet["flags"] |= FRAGMENT | (LATER_FRAGMENT if position >> 3 else 0)
        following = wide(frame[at])
        at += size
    if at <= end:
        packet["l4"], packet["protocol"] = at, following
        packet["flags"] = packet["flags"] & ~UNREADABLE | HAS_PROTOCOL
    return identification


@inline
def _transport(frame: Bytes, packet: Any) -> None:
    """Reads the ports from the transport header, and finds where the payload starts."""
    at, protocol = packet["l4"], packet["protocol"]
    room = packet["end"] - at
    header = 0
    if has_ports(protocol):
        if room < 4:
            packet["flags"] |= UNREADABLE
            return
        packet["src_port"], packet["dst_port"] = get16(frame, at), get16(frame, at + 2)
        packet["flags"] |= HAS_PORTS
        header = 8 if protocol == UDP else 12
        if protocol == TCP:
            header = max(20, (wide(frame[at + 12]) >> 4) * 4) if room >= 20 else 20
    elif protocol == (ICMP if packet["version"] == 4 else ICMPV6):
        header = 8
        if protocol == ICMPV6 and is_neighbour_discovery(frame, packet):
            packet["flags"] |= NEIGHBOUR_DISCOVERY
        if room >= 8 and wide(frame[at]) in ((0, 8) if protocol == ICMP else (128, 129)):
            packet["src_port"] = packet["dst_port"] = get16(frame, at + 4)
            packet["flags"] |= ECHO
    packet["payload"] = at + min(header, room)


@inline
def _ip(frame: Bytes, at: int, version: int, packet: Any) -> int:
    """Fills the record from the IP header on, and returns a fragment's identification."""
    packet["src_high"] = packet["src_low"] = packet["dst_high"] = packet["dst_low"] = 0
    packet["version"] = packet["protocol"] = packet["src_port"] = packet["dst_port"] = 0
    packet["l3"] = packet["l4"] = packet["payload"] = packet["end"] = at
    packet["flags"] = UNREADABLE if version else 0
    if not version:
        return 0
    identification = _ipv4(frame, at, packet) if version == 4 else _ipv6(frame, at, packet)
    packet["payload"] = packet["end"]
    if packet["flags"] & LATER_FRAGMENT and not packet["flags"] & UNREADABLE:
        packet["payload"] = packet["l4"]
    elif not packet["flags"] & UNREADABLE:
        _transport(frame, packet)
    return identification


@inline
def _is_icmp_error(frame: Bytes, packet: Any) -> bool:
    if packet["flags"] & (FRAGMENT | UNREADABLE) or packet["end"] - packet["l4"] < 8:
        return False
    kind = wide(frame[packet["l4"]])
    if packet["version"] == 4:
        return bool(packet["protocol"] == ICMP) and kind in (3, 4, 5, 11, 12)
    return bool(packet["protocol"] == ICMPV6) and 1 <= kind <= 4


@inline
def _follow_first_fragment(packet: Any, identification: int, firsts: Int64s, ports: int) -> None:
    """Gives later fragments the ports of the first, so that they stay with their flow.

    `ports` has the ports that another core already gave this fragment, or -1. They are needed
    because a handover can send a fragment to a core that has not seen the first one.
    """
    tag = mix(mix(packet["src_high"] ^ identification) ^ packet["src_low"])
    tag = mix(mix(tag ^ packet["dst_high"]) ^ packet["dst_low"])
    slot = 2 * (tag & _FRAGMENT_SLOTS - 1)
    if not packet["flags"] & LATER_FRAGMENT:
        firsts[slot] = tag
        firsts[slot + 1] = both_ports(packet)
    elif firsts[slot] == tag or ports >= 0:
        ports = firsts[slot + 1] if firsts[slot] == tag else ports
        packet["src_port"], packet["dst_port"] = ports >> 16, ports & 0xFFFF
        packet["flags"] |= FOLLOWS


@inline
def _is_plain(frame: Bytes) -> bool:
    """Says whether a frame can take the fast path, as nearly all do.

    That is untagged, unfragmented IPv4 without options, with TCP or UDP, and long enough for a TCP
    header.
    """
    if len(frame) < 54 or get32(frame, 12) >> 8 != 0x080045 or get16(frame, 20) & 0x3FFF:
        return False
    return bool(get16(frame, 16) >= 40 and (frame[23] == TCP or frame[23] == UDP))


@inline
def _read_plain(frame: Bytes, packet: Any) -> None:
    packet["src_high"] = packet["dst_high"] = 0
    packet["src_low"], packet["dst_low"] = get32(frame, 26), get32(frame, 30)
    packet["src_port"], packet["dst_port"] = get16(frame, 34), get16(frame, 36)
    packet["l3"], packet["l4"], packet["version"], packet["protocol"] = 14, 34, 4, frame[23]
    packet["flags"] = HAS_ADDRESSES | HAS_PROTOCOL | HAS_PORTS
    end = min(len(frame), 14 + get16(frame, 16))
    header = max(20, (wide(frame[46]) >> 4) * 4) if frame[23] == TCP else 8
    packet["end"], packet["payload"] = end, min(end, 34 + header)


@inline
def _parse_headers(data: Bytes, packets: Packets, firsts: Int64s, quoted: Packets) -> int:
    """Parses all frames. Returns a mask that includes every flag that any of them has."""
    flags = HAS_ADDRESSES | HAS_PROTOCOL | HAS_PORTS
    for i in range(len(packets)):
        packet = packets[i]
        frame = frame_of(data, packet)
        fetch_ahead(data, packets, i)
        segments = extra_segments(packet) << SEGMENTS_SHIFT
        if _is_plain(frame):
            _read_plain(frame, packet)
            packet["flags"] |= segments
            packet["bucket"] = flow_hash(packet, BUCKET_VERSION) & BUCKETS - 1
            continue
        at, ethertype = 12, 0x8100
        while ethertype in (0x8100, 0x88A8, 0x9100) and at + 2 <= len(frame):
            ethertype = get16(frame, at)
            at += 4
        version = 4 if ethertype == 0x0800 else 6 if ethertype == 0x86DD else 0
        ports = both_ports(packet) if packet["flags"] & FOLLOWS else -1
        identification = _ip(frame, min(at - 2, len(frame)), version, packet)
        if ethertype == 0x0806:
            packet["flags"] |= ARP
        if packet["flags"] & FRAGMENT:
            _follow_first_fragment(packet, identification, firsts, ports)
        flow = packet
        if _is_icmp_error(frame, packet):
            packet["flags"] |= ICMP_ERROR
            flow = quoted[0]
            _ip(frame[: packet["end"]], packet["payload"], version, flow)
        packet["bucket"] = flow_hash(flow, BUCKET_VERSION) & BUCKETS - 1
        flags |= packet["flags"]
        packet["flags"] |= segments
    return flags


@kernel
def _any_flagged(packets: Packets, flags: int) -> bool:
    found = 0
    for i in range(len(packets)):
        found |= packets[i]["flags"]
    return bool(found & flags)


@kernel
def _read_quotes(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Copies the records to `flows`. An ICMP error gets that of its quote, with ends swapped."""
    flows = unpack(scratch, Scratch).flows
    for i in range(len(packets)):
        flows[i] = packets[i]
        flow = flows[i]
        if flow["flags"] & ICMP_ERROR:
            _ip(frame_of(data, flow)[: flow["end"]], flow["payload"], flow["version"], flow)
            flow["src_high"], flow["dst_high"] = flow["dst_high"], flow["src_high"]
            flow["src_low"], flow["dst_low"] = flow["dst_low"], flow["src_low"]
            flow["src_port"], flow["dst_port"] = flow["dst_port"], flow["src_port"]
            flow["flags"] |= ICMP_ERROR
    return 0


@cache
def quotes_step() -> Step:
    """The step that `flows_in_step` needs."""
    return Step(_read_quotes)


@slicer
def flows_in_step(quotes: StepAddress, data: Bytes, packets: Packets, scratch: int) -> Packets:
    """Returns what `flows_of` does, for a step."""
    working = unpack(scratch, Scratch)
    flows = packets
    if working.batch[0]["flags"] & ICMP_ERROR:
        call(quotes, data, packets, scratch)
        flows = part(working.flows, 0, len(packets))
    return flows


class _ParserState(NamedTuple):
    firsts: Int64s
    quoted: Packets
    quotes: StepAddress
    by_pod: bool  # the chain's ingress is a pods port
    announcements: bool


@kernel
def _parse(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """With `by_pod`, each bucket's lowest bit says which end of the flow is the attached pod.

    Traffic between two attached pods passes the chain once for each. The two passes then have
    different buckets, and so never share a row of a flow table.
    """
    parser, batch = unpack(state, _ParserState), unpack(scratch, Scratch).batch[0]
    batch["flags"] = _parse_headers(data, packets, parser.firsts, parser.quoted)
    if parser.by_pod:
        batch["flags"] |= ALREADY_OPEN
        flows = flows_in_step(parser.quotes, data, packets, scratch)
        for i in range(len(packets)):
            packet, frame = packets[i], frame_of(data, packets[i])
            packet["bucket"] ^= is_ascending(flows[i]) ^ batch["backward"]
            if parser.announcements and len(frame) >= 12 and get48(frame, 6) == ALREADY_OPEN_MAC:
                packet["flags"] |= ALREADY_OPEN
    return 0


class _RehashState(NamedTuple):
    parse: StepAddress
    by_pod: bool


@kernel
def _rehash(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Sets the buckets after an element has put new addresses into frames and records alike."""
    (parse, by_pod), batch = unpack(state, _RehashState), unpack(scratch, Scratch).batch[0]
    if batch["flags"] & (FRAGMENT | ECHO | ICMP_ERROR):  # Their records depend on more than that.
        return call(parse, data, packets, scratch)
    for i in range(len(packets)):
        bucket = flow_hash(packets[i], BUCKET_VERSION) & BUCKETS - 1
        packets[i]["bucket"] = bucket ^ (is_ascending(packets[i]) ^ batch["backward"]) * by_pod
    return 0


def any_flagged(batch: Batch, flags: int) -> bool:
    """Says whether any packet of the batch has one of these flags."""
    return bool(batch.flags & flags) and _any_flagged(batch.packets, flags)


def flows_of(batch: Batch) -> Packets:
    """Returns the records by which the packets' flows should be looked up.

    They are the packets' own records, except for ICMP errors. An error appears as a reply in the
    flow that it is about: its record has the offsets and flags of the quoted packet, with source
    and destination swapped.
    """
    if not any_flagged(batch, ICMP_ERROR):
        return batch.packets
    return quotes_step().run(batch).scratch.flows[: len(batch)].copy()


class Parser:
    """Parses batches. Each chain has its own on a core, because it remembers first fragments."""

    def __init__(self) -> None:
        firsts, quoted = np.zeros(2 * _FRAGMENT_SLOTS, np.int64), Batch.of("", [b""]).packets
        self._state = _ParserState(firsts, quoted, quotes_step(), False, False)
        self._pods: PodsPlan | None = None
        self.step = Step(_parse, self._state)
        self.rehash_step = Step(_rehash, _RehashState(self.step, False))

    @property
    def pods(self) -> PodsPlan | None:
        """The chain's ingress port, if that is a pods port."""
        return self._pods

    @pods.setter
    def pods(self, plan: PodsPlan | None) -> None:
        self._pods, announcements = plan, bool(plan and not plan.gateway)
        self.step.bind(self._state._replace(by_pod=bool(plan), announcements=announcements))
        self.rehash_step.bind(_RehashState(self.step, bool(plan)))

    def parse(self, batch: Batch) -> Batch:
        """Fills in the header fields and the bucket of every packet, and returns the batch."""
        batch.flags = int(self.step.run(batch).scratch.batch[0]["flags"])
        if batch.has_large_frames:  # The length of their headers is known only now.
            batch.wire_bytes = measure(batch.packets)[2]
        return batch
