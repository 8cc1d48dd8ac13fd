"""ARP for an element that has addresses of its own: it answers requests and resolves next hops.

Next hops are resolved with ARP probes (RFC 5227), which need no sender address. The last byte of a
probe's source MAC is a bucket of the replica that asks. The reply is addressed to that MAC, so
`steer_arp` can send it to the same replica.
"""

import json
import struct
import time
import zlib
from collections import defaultdict
from collections.abc import Container
from typing import Annotated, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from coco_elements.sdk.batch import Batch, Packets
from coco_elements.sdk.headers import ARP, any_flagged, frame_of
from coco_elements.sdk.jit import Bytes, Int64s, inline, kernel, records
from coco_elements.sdk.octets import get48
from coco_elements.sdk.steps import Scratch, Step, scratch_for, unpack

KEEP, UNRESOLVED = 0, -1
_PREFIX = 0x02C0C0
_BROADCAST = b"\xff" * 6
_ARP = struct.Struct("!6sH6sI6sI")
_FOR_IPV4, _REQUEST, _REPLY = bytes.fromhex("000108000604"), 1, 2
# An entry is used for 30 seconds. Then it is probed four times a second, and it is forgotten if no
# reply comes within 3 seconds.
_FRESH_SECONDS, _RETRY_SECONDS, _STALE_SECONDS = 30.0, 0.25, 3.0
_MOST_NEIGHBOURS = 4096
_NEIGHBOUR = np.dtype([("address", "i8"), ("mac", "i8"), ("due", "f8"), ("asked", "f8")])
Neighbours = Annotated[NDArray[Any], records(_NEIGHBOUR)]


@inline
def steer_arp(frame: Bytes, packet: Any) -> None:
    """Puts a reply to a probe into the bucket of the replica that sent the probe."""
    if packet["flags"] & ARP and get48(frame, 0) >> 24 == _PREFIX:
        packet["bucket"] = frame[5]


@inline
def defer_arp(scratch: Scratch, packets: Packets, needs_reply: bool) -> bool:
    """Leaves a step's batch to Python if it has ARP frames or needs one. Says whether it did."""
    batch = scratch.batch[0]
    if not batch["in_python"] and (needs_reply or batch["flags"] & ARP):
        batch["deferred"] = len(packets)
    return bool(batch["deferred"])


class _Cache(NamedTuple):
    table: Neighbours
    own_mac: int


@kernel
def _resolve(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Fills `macs` from `hops`. Returns 0 unless a packet must wait or a probe is due."""
    (table, own), working = unpack(state, _Cache), unpack(scratch, Scratch)
    hops, macs, batch = working.hops, working.macs, working.batch[0]
    waiting = count = 0
    for i in range(len(packets)):
        macs[i] = KEEP
        if not hops[i] or get48(frame_of(data, packets[i]), 0) >> 8 != own >> 8:
            continue
        low, high = 0, len(table)
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if table[middle]["address"] < hops[i] else (low, middle)
        known = low < len(table) and table[low]["address"] == hops[i]
        macs[i] = table[low]["mac"] if known else UNRESOLVED
        waiting += macs[i] == UNRESOLVED
        if not known or batch["now"] >= table[low]["due"]:
            working.to_probe[count] = i
            count += 1
    batch["probes"], batch["unresolved"] = count, waiting
    return count + waiting


class _Holder(Protocol):
    """An element, or anything else that holds packets until a reply comes."""

    def release(self) -> None: ...


class ArpEndpoint:
    """An element's MAC address and ARP cache. Its next hops must be on the egress side.

    The MAC is derived from `address`, so all replicas have the same one.
    """

    def __init__(self, element: _Holder, address: int) -> None:
        self.mac = _PREFIX << 24 | (zlib.crc32(address.to_bytes(4)) & 0xFFFF) << 8
        self._element = element
        self._tables: dict[str, Neighbours] = defaultdict(lambda: np.zeros(0, _NEIGHBOUR))
        self._steps: dict[str, Step] = {}

    def take_arp(self, batch: Batch, addresses: Container[int]) -> None:
        """Answers requests for these addresses and learns from replies. Both leave the batch."""
        if not any_flagged(batch, ARP):
            return
        taken = np.zeros(len(batch), np.bool_)
        for index in np.flatnonzero(batch.packets["flags"] & ARP).tolist():
            offset, length, at = batch.packets[["offset", "length", "l3"]][index].tolist()
            frame = batch.data[offset : offset + length].tobytes()
            if length < at + _ARP.size or frame[at : at + 6] != _FOR_IPV4:
                continue
            _, kind, mac, sender, _, target = _ARP.unpack_from(frame, at)
            if batch.backward:
                self._learn(batch.chain, sender, int.from_bytes(mac))
            asked = kind == _REQUEST and target in addresses and target != sender
            if asked:
                own = self.mac.to_bytes(6)
                answer = _ARP.pack(_FOR_IPV4, _REPLY, own, target, mac, sender)
                batch.emit(mac + own + frame[12:at] + answer, not batch.backward)
            taken[index] = asked or int.from_bytes(frame[:5]) == self.mac >> 8
        batch.drop(taken, "consumed")

    def resolve(self, batch: Batch, hops: Int64s) -> tuple[Int64s, bool]:
        """Returns the MAC of each packet's next hop, and whether any is still UNRESOLVED.

        `hops` has the next hops' IPv4 addresses. The MAC is KEEP where the hop is 0, or where the
        frame is not addressed to this endpoint. Probes are sent as needed, and the element's
        `release` is called when a missing reply arrives.
        """
        scratch = scratch_for(len(batch))
        scratch.hops[: len(batch)] = hops
        self.resolve_step(batch.chain).run(batch)
        self.send_probes(batch, scratch)
        return scratch.macs[: len(batch)].copy(), bool(scratch.batch[0]["unresolved"])

    def resolve_step(self, chain: str) -> Step:
        """Returns the step that looks up `Scratch.hops` in the cache. It sends no probe."""
        if chain not in self._steps:
            self._steps[chain] = Step(_resolve, _Cache(self._tables[chain], self.mac))
        return self._steps[chain]

    def send_probes(self, batch: Batch, scratch: Scratch) -> None:
        """Sends the probes that the step has found to be due."""
        if count := scratch.batch[0]["probes"]:
            due, now = scratch.to_probe[:count], time.monotonic()
            _, firsts = np.unique(scratch.hops[due], return_index=True)
            for index in due[firsts].tolist():
                self._probe(batch, index, int(scratch.hops[index]), now)

    def export(self, chain: str) -> bytes:
        """Returns the chain's resolved entries, for a handover."""
        table = self._tables[chain]
        return json.dumps(table[table["mac"] > 0][["address", "mac"]].tolist()).encode()

    def adopt(self, chain: str, exported: bytes) -> None:
        """Adds exported entries. Each is usable at once, and is probed again when first used."""
        for address, mac in json.loads(exported or "[]"):
            entry = self._entry(chain, address, time.monotonic())
            if entry is not None and entry["mac"] == UNRESOLVED:
                entry["mac"] = mac

    def _entry(self, chain: str, address: int, now: float) -> Any:
        """Returns an address's entry, and adds it if needed. Returns None if the cache is full."""
        table = self._tables[chain]
        if not (table["address"] == address).any():
            if len(table) >= _MOST_NEIGHBOURS:
                table = table[table["due"] > now - _STALE_SECONDS]
            if len(table) >= _MOST_NEIGHBOURS:
                return None
            at = np.searchsorted(table["address"], address)
            table = self._tables[chain] = np.insert(table, at, (address, UNRESOLVED, 0, 0))
            self.resolve_step(chain).bind(_Cache(table, self.mac))
        return table[np.searchsorted(table["address"], address)]

    def _probe(self, batch: Batch, index: int, address: int, now: float) -> None:
        """Sends a probe with the VLAN tags and the bucket of the packet at `index`."""
        if (entry := self._entry(batch.chain, address, now)) is None:
            return
        entry["due"], entry["asked"] = now + _RETRY_SECONDS, entry["asked"] or now
        if now - entry["asked"] > _STALE_SECONDS:
            entry["mac"] = UNRESOLVED
        offset, at, bucket = batch.packets[["offset", "l3", "bucket"]][index].tolist()
        tags, own = batch.data[offset + 12 : offset + at - 2], (self.mac | bucket).to_bytes(6)
        question = _ARP.pack(_FOR_IPV4, _REQUEST, own, 0, bytes(6), address)
        batch.emit(_BROADCAST + own + tags.tobytes() + b"\x08\x06" + question, backward=False)

    def _learn(self, chain: str, address: int, mac: int) -> None:
        table = self._tables[chain]
        for index in np.flatnonzero(table["address"] == address) if mac else ():
            if table[index]["mac"] == UNRESOLVED:
                self._element.release()
            table[index] = address, mac, time.monotonic() + _FRESH_SECONDS, 0
