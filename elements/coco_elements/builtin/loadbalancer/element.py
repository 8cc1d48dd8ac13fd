"""The load balancer spreads connections to a virtual IPv4 address over backends at the egress.

A new connection goes to the backend that scores highest for it (rendezvous hashing), so a change of
backends moves as few connections as possible. An open connection keeps the backend that its row in
the flow table names.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coco_elements.builtin.compiled import CompiledElement
from coco_elements.builtin.loadbalancer.config import LoadBalancerConfig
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
from coco_elements.sdk.arp import UNRESOLVED, ArpEndpoint, defer_arp, steer_arp
from coco_elements.sdk.connections import ESTABLISHED, is_closed, opens, track
from coco_elements.sdk.flows import ADD, FIND, TABLE_FULL, Keys
from coco_elements.sdk.headers import (
    ICMP_ERROR,
    LATER_FRAGMENT,
    TCP,
    UDP,
    flow_hash,
    flows_in_step,
    flows_of,
    quotes_step,
)
from coco_elements.sdk.octets import get48, mix, put48
from coco_elements.sdk.rewrite import DESTINATION, SOURCE, can_rewrite, rewrite, update_record
from coco_elements.sdk.steps import Scratch, Step, StepAddress, call, unpack

_BALANCE = 255
_ORPHANED = 128  # the phase of a non-TCP flow whose backend has been removed
_NO_SERVICE, _NO_BACKEND, _NO_ROOM, _NO_MAPPING = range(1, 5)
_REASONS = "no_service", "no_backend", "table_full", "no_mapping"
# `via_mac` is the MAC that the client sends to, and so expects replies from. `address` and `port`
# are the backend's.
_STATE = np.dtype(
    [("via_mac", "i8"), ("address", "u4"), ("port", "u2"), ("phase", "u1")], align=True
)
_BACKEND = np.dtype([("address", "i8"), ("port", "i8"), ("weight", "f8")])
States = Annotated[NDArray[Any], records(_STATE)]
Backends = Annotated[NDArray[Any], records(_BACKEND)]


class _Service(NamedTuple):
    """The virtual address and port, and where its connections go. A port or hop of 0 is unset."""

    address: int
    port: int
    backends: Backends
    next_hop: int


class _Connections(NamedTuple):
    """The flow table, and how long it keeps an open TCP connection that is silent."""

    keys: Keys
    states: States
    open_seconds: float


class _Balancer(NamedTuple):
    """The state of the load balancer's steps for one chain."""

    service: _Service
    connections: _Connections
    look_up: StepAddress
    resolve: StepAddress
    quotes: StepAddress


@kernel
def _steer(backward: bool, data: Bytes, packets: Packets, flows: Packets) -> None:
    """Sets buckets by the client's address and port, which a request and its reply share."""
    for i in range(len(packets)):
        flow = flows[i]
        address = flow["dst_low"] if backward else flow["src_low"]
        port = flow["dst_port"] if backward else flow["src_port"]
        flow["bucket"] = packets[i]["bucket"] = mix(mix(address) ^ port) & BUCKETS - 1
        steer_arp(frame_of(data, packets[i]), packets[i])


@inline
def _choose(backends: Backends, flow: Any, state: Any) -> None:
    """Stores the backend with the highest weighted score for this flow in its state."""
    seed, best = flow_hash(flow, 0), -math.inf
    for index in range(len(backends)):
        backend = backends[index]
        draw = mix(mix(backend["address"] << 16 | backend["port"]) ^ seed) >> 12 & (1 << 52) - 1
        score = math.log((draw + 1) / (1 << 52)) / backend["weight"]
        if score > best:
            best, state["address"] = score, backend["address"]
            state["port"] = backend["port"] or flow["dst_port"]


@inline
def _sort_requests(service: _Service, frames: Frames, verdicts: Bytes, wanted: Bytes) -> None:
    """Decides which packets are for the service, and which of those may open a flow."""
    address, port = service.address, service.port
    _, packets, flows = frames
    for i in range(len(packets)):
        flow, verdicts[i], wanted[i] = flows[i], 0, FIND
        if packets[i]["version"] != 4 or packets[i]["dst_low"] != address:
            continue
        served = not port or (flow["protocol"] in (TCP, UDP) and flow["dst_port"] == port)
        if served and can_rewrite(flow) and flow["dst_low"] == address:
            verdicts[i] = _BALANCE
            wanted[i] = FIND if flow["flags"] & (ICMP_ERROR | LATER_FRAGMENT) else ADD
        else:
            verdicts[i] = _NO_SERVICE


@inline
def _assign(service: _Service, states: States, frames: Frames, scratch: Scratch) -> None:
    """Gives each new connection a backend, and each packet its next hop."""
    backends, next_hop = service.backends, service.next_hop
    data, _, flows = frames
    rows, verdicts, hops = scratch.rows, scratch.verdicts, scratch.hops
    for i in range(len(flows)):
        flow, hops[i] = flows[i], 0
        if verdicts[i] != _BALANCE:
            continue
        if rows[i] < 0:
            verdicts[i] = _NO_ROOM if rows[i] == TABLE_FULL else _NO_MAPPING
            continue
        state = states[rows[i]]
        is_open = state["phase"] & ESTABLISHED and not is_closed(state["phase"])
        anew = opens(frame_of(data, flow), flow) and not is_open
        anew |= state["phase"] == _ORPHANED and not flow["flags"] & (ICMP_ERROR | LATER_FRAGMENT)
        if anew or not state["address"]:
            state["address"] = state["phase"] = 0
            _choose(backends, flow, state)
        if state["address"]:
            hops[i] = next_hop or wide(state["address"])
        else:
            verdicts[i] = _NO_BACKEND


@inline
def _pass_requests(connections: _Connections, frames: Frames, scratch: Scratch) -> int:
    """Addresses packets to their backends. Returns how many are to be dropped."""
    keys, states, open_seconds = connections
    data, packets, flows = frames
    rows, verdicts, macs = scratch.rows, scratch.verdicts, scratch.macs
    dropped = 0
    for i in range(len(packets)):
        if verdicts[i] != _BALANCE:
            dropped += verdicts[i] != 0
            continue
        verdicts[i] = 0
        if macs[i] == UNRESOLVED:
            continue
        flow, state, frame = flows[i], states[rows[i]], frame_of(data, packets[i])
        state["via_mac"] = get48(frame, 0)
        state["phase"] = track(frame, flow, 0, state["phase"], keys[rows[i]], open_seconds)
        rewrite(frame, packets[i], flow, DESTINATION, wide(state["address"]), wide(state["port"]))
        update_record(frame, packets[i])
        if macs[i] > 0:
            put48(frame, 0, macs[i])
    return dropped


@inline
def _look_up_replies(balancer: _Balancer, frames: Frames, scratch: int) -> None:
    """Looks replies up with the service as their source, which is how the table knows them."""
    service, flows, working = balancer.service, frames.flows, unpack(scratch, Scratch)
    # The real sources wait in two arrays that replies have no other use for.
    addresses, ports = working.hops, working.macs
    for i in range(len(flows)):
        flow, working.wanted[i] = flows[i], FIND
        addresses[i], ports[i] = flow["src_low"], flow["src_port"]
        flow["src_low"], flow["src_port"] = service.address, service.port or ports[i]
    call(balancer.look_up, frames.data, flows, scratch)
    for i in range(len(flows)):
        flows[i]["src_low"], flows[i]["src_port"] = addresses[i], ports[i]


@inline
def _pass_replies(connections: _Connections, frames: Frames, rows: Int32s) -> None:
    """Gives the backends' replies the virtual address as their source."""
    keys, states, open_seconds = connections
    data, packets, flows = frames
    for i in range(len(packets)):
        flow, frame = flows[i], frame_of(data, packets[i])
        if rows[i] < 0 or not can_rewrite(flow):
            continue
        key, state = keys[rows[i]], states[rows[i]]
        if state["address"] == flow["src_low"] and state["port"] == flow["src_port"]:
            state["phase"] = track(frame, flow, 1, state["phase"], key, open_seconds)
            rewrite(frame, packets[i], flow, SOURCE, key["dst_low"], wide(key["dst_port"]))
            update_record(frame, packets[i])
            put48(frame, 6, state["via_mac"])


@kernel
def _process(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    balancer, working = unpack(state, _Balancer), unpack(scratch, Scratch)
    service, connections, batch = balancer.service, balancer.connections, working.batch[0]
    if not service.address or defer_arp(working, packets, False):
        return 0
    frames = Frames(data, packets, flows_in_step(balancer.quotes, data, packets, scratch))
    if not batch["in_python"]:  # There, `steer` has been called.
        _steer(batch["backward"] != 0, data, packets, frames.flows)
    if batch["backward"]:
        _look_up_replies(balancer, frames, scratch)
        _pass_replies(connections, frames, working.rows)
        return 0
    _sort_requests(service, frames, working.verdicts, working.wanted)
    call(balancer.look_up, data, frames.flows, scratch)
    _assign(service, connections.states, frames, working)
    # What has been done up to here gives the same result when Python does it again.
    if defer_arp(working, packets, call(balancer.resolve, data, packets, scratch) > 0):
        return 0
    return _pass_requests(connections, frames, working)


class LoadBalancer(CompiledElement[LoadBalancerConfig]):
    """Rewrites the destination of requests, and the source of replies."""

    flows: FlowTable
    _arp: ArpEndpoint
    rewrites = True

    @staticmethod
    def steer(batch: Batch) -> None:
        _steer(batch.backward, batch.data, batch.packets, flows_of(batch))

    def set_up(self) -> None:
        config = self.config
        self.flows = FlowTable(_STATE, config)
        listed = [(b.address, b.port or 0, b.weight) for b in config.backends if b.weight]
        backends = np.array(listed, _BACKEND)
        self._service = _Service(config.address, config.port or 0, backends, config.next_hop)
        self._connections = _Connections(self.flows.keys, self.flows.state, config.tcp_idle_seconds)
        self._arp = ArpEndpoint(self, config.address)

    def process(self, batch: Batch) -> None:
        if self.config.address:
            self._arp.take_arp(batch, () if batch.backward else (self.config.address,))
            super().process(batch)

    def _make_step(self, chain: str, backward: bool) -> Step:
        steps = self.flows.look_up_step(chain), self._arp.resolve_step(chain), quotes_step()
        return Step(_process, _Balancer(self._service, self._connections, *steps), _REASONS)

    def adopt_rows(self, chain: str, rows: Int64s) -> None:
        """Moves non-TCP flows off removed backends at once, since only TCP shows when it ends."""
        table = self.flows
        gone = ~np.isin(table.state["address"][rows], [b.address for b in self.config.backends])
        table.state["phase"][rows[gone & (table.keys["protocol"][rows] != TCP)]] = _ORPHANED
