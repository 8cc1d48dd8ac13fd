"""ARP for a chain that is its pods' gateway.

A pod addresses its frames to its node, whose MAC means nothing on the egress port's network. So
the pods port acts as a router: it resolves each next hop through the chain, and answers requests
for the pods' addresses.
"""

import math
import time
import zlib
from collections import deque
from collections.abc import Container

import numpy as np

from coco_elements.ports.base import Port
from coco_elements.protocol.plan import PodsPlan
from coco_elements.sdk import Batch, Bytes, Int64s, Packets, frame_of, kernel
from coco_elements.sdk.arp import UNRESOLVED, ArpEndpoint
from coco_elements.sdk.octets import put48

_HOLD_SECONDS, _MOST_HELD, _MOST_HELD_BYTES = 1.0, 4096, 4 << 20


@kernel
def _set_macs(data: Bytes, packets: Packets, source: int, destinations: Int64s) -> None:
    """A frame whose destination is unresolved is addressed to `source`, as `resolve` requires."""
    for i in range(len(packets)):
        frame = frame_of(data, packets[i])
        put48(frame, 0, destinations[i] if destinations[i] > 0 else source)
        put48(frame, 6, source)


class NextHops:
    """Holds the frames that wait for an ARP reply, and those that are ready to enter the chain."""

    def __init__(self, port: Port[PodsPlan]) -> None:
        self._port = port
        self._arp = ArpEndpoint(self, zlib.crc32(f"{port.chain} {port.plan.listen_port}".encode()))
        self._waiting: deque[tuple[float, Batch]] = deque()
        self._ready: deque[Batch] = deque()
        self._released = False

    @property
    def held(self) -> int:
        return sum(b.wire_packets for b in (*(batch for _, batch in self._waiting), *self._ready))

    def release(self) -> None:
        """Is called when a reply has arrived that frames may be waiting for."""
        self._released = True
        self._port.wake()

    def resolve(self, batch: Batch, since: float | None = None) -> Batch:
        """Addresses the frames to their next hops, and returns those that need not wait."""
        batch.drop(batch.packets["version"] != 4, "unresolved")
        hop = self._port.plan.next_hop
        hops = np.full(len(batch), int(hop)) if hop else batch.packets["dst_low"].copy()
        _set_macs(batch.data, batch.packets, self._arp.mac, np.zeros(len(batch), np.int64))
        macs, waiting = self._arp.resolve(batch, hops)
        _set_macs(batch.data, batch.packets, self._arp.mac, macs)
        self._apply_side_effects(batch)
        if not waiting:
            return batch
        self._hold(batch.select(macs == UNRESOLVED), since or time.monotonic())
        return batch.select(macs != UNRESOLVED)

    def take_arp(self, batch: Batch, addresses: Container[int]) -> None:
        """Removes the replies to this port's requests, and the requests for these addresses."""
        batch.backward = True
        self._arp.take_arp(batch, addresses)
        self._apply_side_effects(batch)

    def take_ready(self) -> Batch | None:
        if self._released:
            self._released, waiting, self._waiting = False, self._waiting, deque()
            self._ready += filter(None, [self.resolve(batch, since) for since, batch in waiting])
        return self._ready.popleft() if self._ready else None

    def expire(self, now: float) -> None:
        while self._waiting and now - self._waiting[0][0] > _HOLD_SECONDS:
            self._port.counters.drops["unresolved"] += self._waiting.popleft()[1].wire_packets

    def export(self) -> bytes:
        return self._arp.export(self._port.chain)

    def adopt(self, state: bytes) -> None:
        self._arp.adopt(self._port.chain, state)
        self.release()

    def close(self) -> None:
        self.expire(math.inf)
        while self._ready:
            self._port.counters.drops["port_closed"] += self._ready.popleft().wire_packets

    def _hold(self, batch: Batch, since: float) -> None:
        size = batch.size + sum(held.size for _, held in self._waiting)
        if self.held + batch.wire_packets > _MOST_HELD or size > _MOST_HELD_BYTES:
            self._port.counters.drops["unresolved"] += batch.wire_packets
        else:
            batch.pack()
            self._waiting.append((since, batch))

    def _apply_side_effects(self, batch: Batch) -> None:
        port, effects, batch.side_effects = self._port, batch.side_effects, None
        if not effects:
            return
        port.counters.drops.update(effects.drops)
        if not (frames := [frame for frame, _ in effects.made]):
            return
        if self.held + len(frames) > 2 * _MOST_HELD:
            port.counters.drop_on_arrival("overload", len(frames))
            return
        made = port.parser.parse(Batch.of(port.chain, frames))
        made.packets["time"] = time.time_ns()
        port.counters.received += len(made)
        self._ready.append(made)
        port.wake()
