"""Source NAT with port translation, for IPv4. The ingress is the inside.

The low byte of a flow's outside port is the flow's bucket. Replicas own different buckets, so they
never allocate the same port, and a reply's port tells which replica has its flow.
"""

import secrets
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coco_elements.builtin.compiled import CompiledElement
from coco_elements.builtin.nat.config import NatConfig
from coco_elements.protocol.plan import BUCKETS
from coco_elements.sdk import (
    Batch,
    Bytes,
    FlowTable,
    Frames,
    Int32s,
    Int64s,
    Packets,
    frame_of,
    inline,
    kernel,
    records,
    wide,
)
from coco_elements.sdk.arp import KEEP, UNRESOLVED, ArpEndpoint, defer_arp, steer_arp
from coco_elements.sdk.connections import track
from coco_elements.sdk.flows import ADD, FIND, TABLE_FULL, Changes, Keys, touch
from coco_elements.sdk.headers import (
    ICMP_ERROR,
    LATER_FRAGMENT,
    TCP,
    UDP,
    fetch_ahead,
    flows_in_step,
    flows_of,
    quotes_step,
)
from coco_elements.sdk.octets import AHEAD, get48, mix, prefetch, put48
from coco_elements.sdk.rewrite import DESTINATION, SOURCE, can_rewrite, rewrite, update_record
from coco_elements.sdk.steps import Scratch, Step, StepAddress, call, unpack

_TRANSLATE = 255
_UNTRANSLATABLE, _NO_MAPPING, _NO_ROOM, _NO_PORT = range(1, 5)
_REASONS = "untranslatable", "no_mapping", "table_full", "ports_exhausted"
# `host_mac` is the inside host's MAC, and `via_mac` is the one that the host sends to. `address`
# and `port` are the outside ones.
_STATE = np.dtype(
    [("host_mac", "i8"), ("via_mac", "i8"), ("address", "u4"), ("port", "u2"), ("phase", "u1")],
    align=True,
)
_POOL = np.dtype([(name, "i8") for name in ("first", "count", "low", "high", "seed", "chain")])
States = Annotated[NDArray[Any], records(_STATE)]
Pool = Annotated[NDArray[Any], records(_POOL)]
_PORTS = 3 << 16  # index entries for each address: the ports of TCP, UDP and ping
_ADDRESSES_TRIED = 8
_MULTICAST = 0xE0000000


class _Settings(NamedTuple):
    sources: Int64s  # the first and the last address of each inside network
    next_hop: int
    own_mac: int
    open_seconds: float  # how long an open TCP connection may be silent


class _Mappings(NamedTuple):
    """One chain's mappings: the flow table, and an index of its rows by outside port."""

    pool: Pool  # one record, with the outside addresses and ports
    by_port: Int32s
    keys: Keys
    states: States
    changes: Changes


class _Translator(NamedTuple):
    """The state of the NAT's steps for one chain."""

    settings: _Settings
    mappings: _Mappings
    look_up: StepAddress
    resolve: StepAddress
    quotes: StepAddress


@inline
def _place(pool: Any, address: int, protocol: int, port: int) -> int:
    """Returns the position of an outside port in `by_port`. A bucket's ports are adjacent.

    The entry there is the row that last had the port, plus one.
    """
    kind = 0 if protocol == TCP else 1 if protocol == UDP else 2
    return wide((address - pool["first"]) * _PORTS + (kind << 16 | (port & 255) << 8 | port >> 8))


@inline
def _owner(mappings: _Mappings, place: int) -> int:
    """Returns the row that has this port now, or -1. The index may name a flow that has ended."""
    pool, keys, states = mappings.pool[0], mappings.keys, mappings.states
    row = wide(mappings.by_port[place]) - 1
    if row < 0 or keys[row]["chain"] != pool["chain"] or not states[row]["port"]:
        return -1
    address, port = wide(states[row]["address"]), wide(states[row]["port"])
    return row if _place(pool, address, keys[row]["protocol"], port) == place else -1


@inline
def _allocate(mappings: _Mappings, row: int) -> bool:
    """Gives a flow a free outside address and port, and says whether there was one.

    A host keeps the same outside address for as long as that has free ports (RFC 4787).
    """
    pool, key, state = mappings.pool[0], mappings.keys[row], mappings.states[row]
    bucket = wide(key["bucket"])
    lowest = (pool["low"] - bucket + BUCKETS - 1) // BUCKETS
    choices = (pool["high"] - bucket) // BUCKETS - lowest + 1
    pool["seed"] = mix(pool["seed"] + 1)
    for attempt in range(min(pool["count"], _ADDRESSES_TRIED)):
        address = pool["first"] + (mix(key["src_low"]) + attempt) % pool["count"]
        for step in range(choices):
            port = (lowest + ((pool["seed"] >> 32) + step) % choices) * BUCKETS + bucket
            place = _place(pool, address, key["protocol"], port)
            if _owner(mappings, place) < 0:
                mappings.by_port[place], state["address"], state["port"] = row + 1, address, port
                key["idle"] = 0
                return True
    key["idle"] = 1  # A row without a port is useless, so it expires after a second.
    return False


@inline
def _is_inside(sources: Int64s, address: int) -> bool:
    for at in range(0, len(sources), 2):  # noqa: SIM110 - numba has no generators here
        if sources[at] <= address <= sources[at + 1]:
            return True
    return False


@inline
def _sort_outgoing(settings: _Settings, frames: Frames, scratch: Scratch) -> None:
    """Decides which packets are translated, which may open a flow, and what their next hops are."""
    sources, next_hop = settings.sources, settings.next_hop
    verdicts, wanted, hops = scratch.verdicts, scratch.wanted, scratch.hops
    _, packets, flows = frames
    for i in range(len(packets)):
        packet, flow = packets[i], flows[i]
        verdicts[i], wanted[i], hops[i] = 0, FIND, 0
        if packet["version"] != 4 or packet["dst_low"] >= _MULTICAST:
            continue
        hops[i] = next_hop or packet["dst_low"]
        if not can_rewrite(flow):
            if not packet["src_low"] or _is_inside(sources, packet["src_low"]):
                verdicts[i], hops[i] = _UNTRANSLATABLE, 0
        elif _is_inside(sources, flow["src_low"]):
            verdicts[i] = _TRANSLATE
            wanted[i] = FIND if flow["flags"] & (ICMP_ERROR | LATER_FRAGMENT) else ADD


@inline
def _translate_outgoing(
    settings: _Settings, mappings: _Mappings, frames: Frames, scratch: Scratch
) -> int:
    """Gives packets their outside address and port. Returns how many are to be dropped."""
    own_mac, open_seconds = settings.own_mac, settings.open_seconds
    keys, states = mappings.keys, mappings.states
    data, packets, flows = frames
    rows, sides, macs, verdicts = scratch.rows, scratch.sides, scratch.macs, scratch.verdicts
    dropped = 0
    for i in range(len(packets)):
        flow, row, frame = flows[i], rows[i], frame_of(data, packets[i])
        fetch_ahead(data, packets, i)
        later = rows[min(i + AHEAD, len(packets) - 1)]
        prefetch(states, later)
        prefetch(keys, later)
        if verdicts[i] == _TRANSLATE:
            verdicts[i] = 0
            if row < 0 or sides[i]:
                verdicts[i] = _NO_ROOM if row == TABLE_FULL else _NO_MAPPING
            elif not states[row]["port"] and not _allocate(mappings, row):
                verdicts[i] = _NO_PORT
            elif macs[i] != UNRESOLVED:
                state = states[row]
                if not flow["flags"] & ICMP_ERROR:
                    state["via_mac"], state["host_mac"] = get48(frame, 0), get48(frame, 6)
                state["phase"] = track(frame, flow, 0, state["phase"], keys[row], open_seconds)
                rewrite(
                    frame, packets[i], flow, SOURCE, wide(state["address"]), wide(state["port"])
                )
                update_record(frame, packets[i])
                put48(frame, 6, own_mac)
        if verdicts[i]:
            dropped, macs[i] = dropped + 1, KEEP
        elif macs[i] > 0:
            put48(frame, 0, macs[i])
    return dropped


@inline
def _translate_incoming(
    settings: _Settings, mappings: _Mappings, now: float, frames: Frames, verdicts: Bytes
) -> int:
    """Gives replies their inside address and port. Returns how many are to be dropped."""
    sources, open_seconds = settings.sources, settings.open_seconds
    pool, keys, states = mappings.pool[0], mappings.keys, mappings.states
    data, packets, flows = frames
    dropped = 0
    for i in range(len(packets)):
        packet, flow, frame = packets[i], flows[i], frame_of(data, packets[i])
        verdicts[i], row = 0, -1
        if packet["version"] != 4 or packet["dst_low"] >= _MULTICAST:
            continue
        ours = 0 <= packet["dst_low"] - pool["first"] < pool["count"]
        if ours and can_rewrite(flow) and flow["dst_low"] == packet["dst_low"]:
            place = _place(pool, flow["dst_low"], flow["protocol"], wide(flow["dst_port"]))
            row = _owner(mappings, place)
        key, state = keys[max(row, 0)], states[max(row, 0)]
        same_port = key["dst_port"] == flow["src_port"] or flow["protocol"] not in (TCP, UDP)
        if row >= 0 and key["dst_low"] == flow["src_low"] and same_port:
            touch(keys, mappings.changes, row, now)
            state["phase"] = track(frame, flow, 1, state["phase"], key, open_seconds)
            rewrite(frame, packet, flow, DESTINATION, key["src_low"], wide(key["src_port"]))
            update_record(frame, packet)
            put48(frame, 0, state["host_mac"])
            put48(frame, 6, state["via_mac"])
        elif ours or not packet["dst_low"] or _is_inside(sources, packet["dst_low"]):
            verdicts[i], dropped = _NO_MAPPING, dropped + 1
    return dropped


@kernel
def _index_rows(mappings: _Mappings, rows: Int64s) -> None:
    """Enters the ports of flows that a handover has brought into the index."""
    pool, keys, states = mappings.pool[0], mappings.keys, mappings.states
    for row in rows:
        address, port = wide(states[row]["address"]), wide(states[row]["port"])
        if 0 <= address - pool["first"] < pool["count"] and port:
            mappings.by_port[_place(pool, address, keys[row]["protocol"], port)] = row + 1
        else:  # Its address is no longer in the config.
            states[row]["port"] = 0


@kernel
def _steer_incoming(data: Bytes, packets: Packets, flows: Packets) -> None:
    """Sets each reply's bucket from the low byte of its destination port."""
    for i in range(len(packets)):
        packets[i]["bucket"] = flows[i]["dst_port"] & BUCKETS - 1
        steer_arp(frame_of(data, packets[i]), packets[i])


@kernel
def _outgoing(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    nat, working = unpack(state, _Translator), unpack(scratch, Scratch)
    if defer_arp(working, packets, False):
        return 0
    frames = Frames(data, packets, flows_in_step(nat.quotes, data, packets, scratch))
    _sort_outgoing(nat.settings, frames, working)
    if defer_arp(working, packets, call(nat.resolve, data, packets, scratch) > 0):
        return 0
    call(nat.look_up, data, frames.flows, scratch)
    return _translate_outgoing(nat.settings, nat.mappings, frames, working)


@kernel
def _incoming(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    nat, working = unpack(state, _Translator), unpack(scratch, Scratch)
    if defer_arp(working, packets, False):
        return 0
    frames = Frames(data, packets, flows_in_step(nat.quotes, data, packets, scratch))
    now = working.batch[0]["now"]
    return _translate_incoming(nat.settings, nat.mappings, now, frames, working.verdicts)


class Nat(CompiledElement[NatConfig]):
    """Translates flows that start on the inside, and drops unsolicited packets from outside."""

    flows: FlowTable
    _arp: ArpEndpoint
    rewrites = True

    @staticmethod
    def steer(batch: Batch) -> None:
        if batch.backward:
            _steer_incoming(batch.data, batch.packets, flows_of(batch))

    def set_up(self) -> None:
        config = self.config
        first, count = int(config.address.network_address), config.address.num_addresses
        self.flows = FlowTable(_STATE, config)
        self._addresses = range(first, first + count)
        self._arp = ArpEndpoint(self, first)
        sources = np.array([int(n[end]) for n in config.sources for end in (0, -1)], np.int64)
        self._settings = _Settings(sources, config.next_hop, self._arp.mac, config.tcp_idle_seconds)
        self._mappings: dict[str, _Mappings] = {}

    def process(self, batch: Batch) -> None:
        inside = {self.config.inside_address} - {0}
        self._arp.take_arp(batch, self._addresses if batch.backward else inside)
        super().process(batch)

    def _make_step(self, chain: str, backward: bool) -> Step:
        steps = self.flows.look_up_step(chain), self._arp.resolve_step(chain), quotes_step()
        nat = _Translator(self._settings, self._mappings_of(chain), *steps)
        return Step(_incoming if backward else _outgoing, nat, _REASONS)

    def adopt_rows(self, chain: str, rows: Int64s) -> None:
        _index_rows(self._mappings_of(chain), rows)

    def _mappings_of(self, chain: str) -> _Mappings:
        if chain not in self._mappings:
            table, first, count = self.flows, self._addresses.start, len(self._addresses)
            low, high = self.config.ports
            pool = np.array(
                [(first, count, low, high, secrets.randbits(62), table.number(chain))], _POOL
            )
            by_port = np.zeros(count * _PORTS, np.int32)
            self._mappings[chain] = _Mappings(
                pool, by_port, table.keys, table.state, table.changes(chain)
            )
        return self._mappings[chain]
