"""Source NAT with ports, for IPv4. The ingress is the inside.

A flow's outside port has the flow's bucket as its low byte. So replicas, which own different
buckets, never hand out the same port, and a reply's port leads it to the replica with its flow.
"""

import secrets
import time
from collections import defaultdict
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from coco_elements.builtin.nat.config import NatConfig
from coco_elements.protocol.plan import BUCKETS
from coco_elements.sdk import (
    Batch,
    Bools,
    Bytes,
    Element,
    FlowTable,
    Int32s,
    Int64s,
    Packets,
    frame_of,
    inline,
    kernel,
    records,
    wide,
)
from coco_elements.sdk.arp import KEEP, UNRESOLVED, ArpEndpoint, steer_arp
from coco_elements.sdk.connections import track
from coco_elements.sdk.flows import TABLE_FULL, Keys
from coco_elements.sdk.headers import ICMP_ERROR, LATER_FRAGMENT, TCP, UDP, fetch_ahead, flows_of
from coco_elements.sdk.octets import AHEAD, get48, mix, prefetch, put48
from coco_elements.sdk.rewrite import DESTINATION, SOURCE, can_rewrite, rewrite

_TRANSLATE = 255
_UNTRANSLATABLE, _NO_MAPPING, _NO_ROOM, _NO_PORT = range(1, 5)
_REASONS = "untranslatable", "no_mapping", "table_full", "ports_exhausted"
# The MACs are those of the inside host's frames: its own, and the one that it sends to.
_STATE = np.dtype(
    [("host_mac", "i8"), ("via_mac", "i8"), ("address", "u4"), ("port", "u2"), ("phase", "u1")],
    align=True,
)
_POOL = np.dtype([(name, "i8") for name in ("first", "count", "low", "high", "seed", "chain")])
States = Annotated[NDArray[Any], records(_STATE)]
Pool = Annotated[NDArray[Any], records(_POOL)]
_PORTS = 3 << 16  # of one address: for TCP, UDP and ping
_ADDRESSES_TRIED = 8
_MULTICAST = 0xE0000000


@inline
def _place(pool: Any, address: int, protocol: int, port: int) -> int:
    """Where the index has the row, plus one, that last had this port. A bucket's are together."""
    kind = 0 if protocol == TCP else 1 if protocol == UDP else 2
    return wide((address - pool["first"]) * _PORTS + (kind << 16 | (port & 255) << 8 | port >> 8))


@inline
def _owner(pool: Any, index: Int32s, keys: Keys, states: States, place: int) -> int:
    """The row that has the port now, else -1. Rows end without telling the index."""
    row = wide(index[place]) - 1
    if row < 0 or keys[row]["chain"] != pool["chain"] or not states[row]["port"]:
        return -1
    address, port = wide(states[row]["address"]), wide(states[row]["port"])
    return row if _place(pool, address, keys[row]["protocol"], port) == place else -1


@inline
def _allocate(pool: Any, index: Int32s, keys: Keys, states: States, row: int) -> bool:
    """A host keeps to one outside address while that has ports (RFC 4787)."""
    key = keys[row]
    bucket = wide(key["bucket"])
    lowest = (pool["low"] - bucket + BUCKETS - 1) // BUCKETS
    choices = (pool["high"] - bucket) // BUCKETS - lowest + 1
    pool["seed"] = mix(pool["seed"] + 1)
    for attempt in range(min(pool["count"], _ADDRESSES_TRIED)):
        address = pool["first"] + (mix(key["src_low"]) + attempt) % pool["count"]
        for step in range(choices):
            port = (lowest + ((pool["seed"] >> 32) + step) % choices) * BUCKETS + bucket
            place = _place(pool, address, key["protocol"], port)
            if _owner(pool, index, keys, states, place) < 0:
                index[place], states[row]["address"], states[row]["port"] = row + 1, address, port
                key["idle"] = 0
                return True
    key["idle"] = 1  # A row with no port is not worth keeping.
    return False


@inline
def _is_inside(sources: Int64s, address: int) -> bool:
    for at in range(0, len(sources), 2):  # noqa: SIM110 - numba has no generators here
        if sources[at] <= address <= sources[at + 1]:
            return True
    return False


@kernel
def _sort_outgoing(
    sources: Int64s,
    next_hop: int,
    packets: Packets,
    flows: Packets,
    verdicts: Bytes,
    add: Bools,
    hops: Int64s,
) -> None:
    for i in range(len(packets)):
        packet, flow = packets[i], flows[i]
        verdicts[i], add[i], hops[i] = 0, False, 0
        if packet["version"] != 4 or packet["dst_low"] >= _MULTICAST:
            continue
        hops[i] = next_hop or packet["dst_low"]
        if not can_rewrite(flow):
            if not packet["src_low"] or _is_inside(sources, packet["src_low"]):
                verdicts[i], hops[i] = _UNTRANSLATABLE, 0
        elif _is_inside(sources, flow["src_low"]):
            verdicts[i], add[i] = _TRANSLATE, not flow["flags"] & (ICMP_ERROR | LATER_FRAGMENT)


@kernel
def _translate_outgoing(
    pools: Pool,
    own_mac: int,
    open_seconds: float,
    index: Int32s,
    keys: Keys,
    states: States,
    data: Bytes,
    packets: Packets,
    flows: Packets,
    rows: Int32s,
    sides: Bytes,
    macs: Int64s,
    verdicts: Bytes,
) -> int:
    dropped = 0
    for i in range(len(packets)):
        flow, row, frame = flows[i], rows[i], frame_of(data, packets[i])
        fetch_ahead(data, packets, i)
        later = rows[min(i + AHEAD, len(rows) - 1)]
        prefetch(states, later)
        prefetch(keys, later)
        if verdicts[i] == _TRANSLATE:
            verdicts[i] = 0
            if row < 0 or sides[i]:
                verdicts[i] = _NO_ROOM if row == TABLE_FULL else _NO_MAPPING
            elif not states[row]["port"] and not _allocate(pools[0], index, keys, states, row):
                verdicts[i] = _NO_PORT
            elif macs[i] != UNRESOLVED:
                state = states[row]
                if not flow["flags"] & ICMP_ERROR:
                    state["via_mac"], state["host_mac"] = get48(frame, 0), get48(frame, 6)
                state["phase"] = track(frame, flow, 0, state["phase"], keys[row], open_seconds)
                rewrite(
                    frame, packets[i], flow, SOURCE, wide(state["address"]), wide(state["port"])
                )
                put48(frame, 6, own_mac)
        if verdicts[i]:
            dropped, macs[i] = dropped + 1, KEEP
        elif macs[i] > 0:
            put48(frame, 0, macs[i])
    return dropped


@kernel
def _translate_incoming(
    pools: Pool,
    sources: Int64s,
    now: float,
    open_seconds: float,
    index: Int32s,
    keys: Keys,
    states: States,
    data: Bytes,
    packets: Packets,
    flows: Packets,
    verdicts: Bytes,
) -> int:
    pool, dropped = pools[0], 0
    for i in range(len(packets)):
        packet, flow, frame = packets[i], flows[i], frame_of(data, packets[i])
        verdicts[i], row = 0, -1
        if packet["version"] != 4 or packet["dst_low"] >= _MULTICAST:
            continue
        ours = 0 <= packet["dst_low"] - pool["first"] < pool["count"]
        if ours and can_rewrite(flow) and flow["dst_low"] == packet["dst_low"]:
            place = _place(pool, flow["dst_low"], flow["protocol"], wide(flow["dst_port"]))
            row = _owner(pool, index, keys, states, place)
        key, state = keys[max(row, 0)], states[max(row, 0)]
        same_port = key["dst_port"] == flow["src_port"] or flow["protocol"] not in (TCP, UDP)
        if row >= 0 and key["dst_low"] == flow["src_low"] and same_port:
            key["seen"] = now
            state["phase"] = track(frame, flow, 1, state["phase"], key, open_seconds)
            rewrite(frame, packet, flow, DESTINATION, key["src_low"], wide(key["src_port"]))
            put48(frame, 0, state["host_mac"])
            put48(frame, 6, state["via_mac"])
        elif ours or not packet["dst_low"] or _is_inside(sources, packet["dst_low"]):
            verdicts[i], dropped = _NO_MAPPING, dropped + 1
    return dropped


@kernel
def _index_rows(pools: Pool, index: Int32s, keys: Keys, states: States, rows: Int64s) -> None:
    pool = pools[0]
    for row in rows:
        address, port = wide(states[row]["address"]), wide(states[row]["port"])
        if 0 <= address - pool["first"] < pool["count"] and port:
            index[_place(pool, address, keys[row]["protocol"], port)] = row + 1
        else:  # An edit has taken its address away.
            states[row]["port"] = 0


@kernel
def _steer_incoming(data: Bytes, packets: Packets, flows: Packets) -> None:
    for i in range(len(packets)):
        packets[i]["bucket"] = flows[i]["dst_port"] & BUCKETS - 1
        steer_arp(frame_of(data, packets[i]), packets[i])


class Nat(Element[NatConfig]):
    flows: FlowTable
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
        self._pool = np.array([(first, count, *config.ports, secrets.randbits(62), 0)], _POOL)
        self._sources = np.array([int(n[end]) for n in config.sources for end in (0, -1)], np.int64)
        self._indexes: dict[str, Int32s] = defaultdict(lambda: np.zeros(count * _PORTS, np.int32))
        self._arp = ArpEndpoint(self, first)

    def process(self, batch: Batch) -> None:
        inside = {self.config.inside_address} - {0}
        self._arp.take_arp(batch, self._addresses if batch.backward else inside)
        (self._incoming if batch.backward else self._outgoing)(batch)

    def export(self, chain: str, fraction: float) -> bytes:
        return self._arp.export(chain)

    def adopt(self, chain: str, exported: bytes) -> None:
        _index_rows(self._pool, *self._tables(chain), self.flows.rows(chain))
        self._arp.adopt(chain, exported)

    def _tables(self, chain: str) -> tuple[Int32s, Keys, States]:
        self._pool["chain"] = self.flows.number(chain)
        return self._indexes[chain], self.flows.keys, self.flows.state

    def _outgoing(self, batch: Batch) -> None:
        count, flows, arp = len(batch), flows_of(batch), self._arp
        verdicts, add = np.empty(count, np.uint8), np.empty(count, np.bool_)
        hops = np.empty(count, np.int64)
        _sort_outgoing(
            self._sources, self.config.next_hop, batch.packets, flows, verdicts, add, hops
        )
        rows, sides, _ = self.flows.look_up(batch, flows, add)
        macs, waiting = arp.resolve(batch, hops)
        settings = self._pool, arp.mac, self.config.tcp_idle_seconds
        index, keys, states = self._tables(batch.chain)
        if _translate_outgoing(
            *settings,
            index,
            keys,
            states,
            batch.data,
            batch.packets,
            flows,
            rows,
            sides,
            macs,
            verdicts,
        ):
            batch.drop_by(verdicts, _REASONS)
        if waiting:
            batch.hold(macs[verdicts == 0] == UNRESOLVED, "unresolved")

    def _incoming(self, batch: Batch) -> None:
        verdicts = np.empty(len(batch), np.uint8)
        settings = self._pool, self._sources, time.monotonic(), self.config.tcp_idle_seconds
        packets = batch.data, batch.packets, flows_of(batch)
        if _translate_incoming(*settings, *self._tables(batch.chain), *packets, verdicts):
            batch.drop_by(verdicts, _REASONS)
