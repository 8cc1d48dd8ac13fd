"""A traffic generator and sink, which the paper calls the Sender.

It sends UDP flows at a steady rate, and measures the latency and order of those that reach it. The
frames go from 198.18.0.0/16 to 198.19.0.1, which are reserved for benchmarks (RFC 2544).
"""

import contextlib
import math
import struct
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coco_elements.capture import pcap_file
from coco_elements.ports.base import (
    BATCH,
    DRAINED,
    LARGEST_BATCH,
    MORE,
    READ_BYTES,
    Port,
    StageCounters,
)
from coco_elements.ports.sockets import libc
from coco_elements.protocol.plan import BUCKETS, GeneratorPlan
from coco_elements.protocol.report import BINS_PER_OCTAVE
from coco_elements.sdk import Batch, Bytes, Int64s, Packets, kernel
from coco_elements.sdk.batch import PACKET, describe
from coco_elements.sdk.headers import Parser
from coco_elements.sdk.octets import add_words, copy, fold, get32, get64, part, put16, put32, put64
from coco_elements.sdk.steps import Scratch, Step, StepAddress, call, unpack

_MAGIC = 0x436F436F
_IP, _UDP, _PAYLOAD = 14, 34, 42
# As in a socket's buffer, this many packets may wait to be read, and any more are lost.
_BACKLOG = 16384
_BATCH_BYTES = 1 << 20
_IDLE_SECONDS = 0.005
_CHECKED_FLOWS = 1 << 20
_MOST_REPLAYED = 100_000


# The items of `_Traffic.progress`: the frames that may still be made, those made so far, and the
# time of the last one.
_ALLOWED, _MADE, _TIME = range(3)
_REALTIME = time.CLOCK_REALTIME


class _Traffic(NamedTuple):
    """What this replica sends: one frame, varied over a range of flows."""

    template: Bytes
    first_flow: int
    flows: int
    progress: Int64s
    parse: StepAddress


class _Sink(NamedTuple):
    latest: Int64s  # the time of each flow's last packet
    latencies: Int64s


@kernel
def _generate(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Makes frames, taking the flows in turn, and returns how many."""
    template, first, flows, progress, parse = unpack(state, _Traffic)
    batch, size = unpack(scratch, Scratch).batch[0], len(template)
    most = len(packets) if batch["in_python"] else min(len(packets), READ_BYTES // size)
    count, now = min(progress[_ALLOWED], most), max(libc.clock_ns(_REALTIME), progress[_TIME])
    number, words = progress[_MADE] % flows, add_words(template, _IP, _UDP)
    for i in range(count):
        copy(data, i * size, template, 0, size)
        frame, flow = part(data, i * size, size), first + number
        number = number + 1 if number + 1 < flows else 0
        put16(frame, _IP + 14, flow)
        put16(frame, _IP + 10, ~fold(words + (flow & 0xFFFF)))
        put16(frame, _UDP, 1024 + (flow >> 16))
        put32(frame, _PAYLOAD + 4, flow)
        # The time rises with every packet, so it also serves as a sequence number.
        put64(frame, _PAYLOAD + 8, now + i)
        describe(packets[i], i * size, size, now + i)
    progress[_ALLOWED] -= count
    progress[_MADE], progress[_TIME] = progress[_MADE] + count, now + count
    batch["backlog"] = MORE if progress[_ALLOWED] else DRAINED
    call(parse, data, part(packets, 0, count), scratch)
    return count


@kernel
def _check(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Adds each packet's latency to the histogram. Those that come out of order are its events."""
    (latest, latencies), now = unpack(state, _Sink), libc.clock_ns(_REALTIME)
    reordered = place = 0
    micros = -1
    for i in range(len(packets)):
        packet = packets[i]
        at = packet["offset"] + packet["payload"]
        if packet["end"] - packet["payload"] >= 16 and get32(data, at) == _MAGIC:
            flow, sent = get32(data, at + 4), get64(data, at + 8)
            if (now - sent) >> 10 != micros:  # Most packets of a batch fall into one bin.
                micros, octaves = (now - sent) >> 10, math.log2(max(1.0, (now - sent) / 1000))
                place = min(int(octaves * BINS_PER_OCTAVE), len(latencies) - 1)
            latencies[place] += 1
            if flow < len(latest):
                reordered += sent <= latest[flow]
                latest[flow] = max(sent, latest[flow])
    unpack(scratch, Scratch).batch[0]["events"] = reordered
    return 0


def _template(size: int) -> Bytes:
    frame = bytes.fromhex("020000000002 020000000001 0800")
    frame += struct.pack("!BxHxxxxBBxx8B", 0x45, size - _IP, 64, 17, 198, 18, 0, 0, 198, 19, 0, 1)
    frame += struct.pack("!HHHxxI", 0, 9, size - _UDP, _MAGIC)
    frame += np.random.default_rng(0).bytes(size - len(frame))
    return np.frombuffer(bytearray(frame), np.uint8)


def _load(path: str) -> Batch:
    """Reads a capture to replay, repeated if needed to fill one batch."""
    frames = [frame.data for frame in islice(pcap_file.read(Path(path)), _MOST_REPLAYED)]
    return Batch.of("", frames * math.ceil(BATCH / len(frames)))


class GeneratorPort(Port[GeneratorPlan]):
    """Generates frames by the clock, or replays a capture. It discards what is sent to it."""

    def __init__(
        self, chain: str, plan: GeneratorPlan, counters: StageCounters, parser: Parser
    ) -> None:
        super().__init__(chain, plan, counters, parser)
        self._latencies = np.zeros(32 * BINS_PER_OCTAVE, np.int64)
        sink = _Sink(np.zeros(_CHECKED_FLOWS, np.int64), self._latencies)
        self.send_step: Step = Step(_check, sink, event="reordered")
        self._due = self._next_burst = 0.0
        self._progress = np.zeros(3, np.int64)
        self._ticked = time.monotonic()
        self._capture: str | None = None
        self._replayed: Batch | None = None
        self.configure(plan, [])

    def configure(self, plan: GeneratorPlan, buckets: list[int]) -> None:
        self.plan = plan
        self._most = max(BATCH, min(LARGEST_BATCH, _BATCH_BYTES // plan.packet_size))
        if plan.capture != self._capture:
            self._replayed = _load(plan.capture) if plan.capture else None
            self._capture = plan.capture
        # Replicas divide the rate and the flows as they divide the buckets.
        self._fraction = len(buckets) / BUCKETS
        self._pps, self._changes = plan.pps * self._fraction, list(plan.changes)
        first_flow = plan.flows * min(buckets, default=0) // BUCKETS
        flows = max(1, plan.flows * len(buckets) // BUCKETS)
        template, parse = _template(plan.packet_size), self.parser.step
        self._generate = Step(
            _generate, _Traffic(template, first_flow, flows, self._progress, parse)
        )
        self.receive_step = None if self._replayed else self._generate

    @property
    def fill(self) -> float:
        return min(1, self._due / _BACKLOG)

    def tick(self, now: float) -> float | None:
        while self._changes and self._changes[0][0] <= time.time():
            self._pps = self._changes.pop(0)[1] * self._fraction
        self._due += max(0, now - self._ticked) * self._pps
        self._ticked = now
        self.readable = self._due >= 1 and (self.readable or now >= self._next_burst)
        if not self._pps:
            return _IDLE_SECONDS if self._changes else None
        return max(self._next_burst - now, (1 - self._due) / self._pps, 1e-6)

    @contextlib.contextmanager
    def burst(self) -> Iterator[int]:
        """Lets the receive step make up to a batch of the frames that are due. Yields how many."""
        before = int(self._progress[_MADE])
        self._progress[_ALLOWED] = count = min(int(self._due), self._most)
        try:
            yield count
        finally:
            self._due -= int(self._progress[_MADE]) - before
            self.readable = self._due >= 1
            self._next_burst = self._ticked + self.plan.burst_seconds

    def receive(self) -> Batch | None:
        with self.burst() as count:
            if not count:
                return None
            batch = self._replay(self._replayed, count) if self._replayed else self._make(count)
        self.counters.received += len(batch)
        return batch

    def _make(self, count: int) -> Batch:
        data, packets = np.empty(count * self.plan.packet_size, np.uint8), np.empty(count, PACKET)
        flags = self._generate.fill(data, packets, self.backward).scratch.batch[0]["flags"]
        batch = Batch(self.chain, data, packets)
        batch.flags = int(flags)
        return batch

    def _replay(self, source: Batch, count: int) -> Batch:
        packets = source.packets[self._progress[_MADE] % len(source) :][:count]
        batch = Batch.join([Batch(self.chain, source.data, packets)])
        batch.packets["time"] = time.time_ns()
        self._progress[_MADE] += len(batch)
        return self.parser.parse(batch)

    def latencies(self) -> dict[int, int]:
        return {n: int(self._latencies[n]) for n in np.flatnonzero(self._latencies).tolist()}

    def overflow(self) -> int:
        count = max(0, int(self._due) - _BACKLOG)
        self._due -= count
        return count

    def send(self, batch: Batch) -> None:
        if reordered := int(self.send_step.run(batch).scratch.batch[0]["events"]):
            self.counters.events[self.send_step.event] += reordered
        self.counters.sent += batch.wire_packets
