"""Keeps the packets that an element has held, for example until an ARP reply comes."""

from collections import deque

from coco_elements.ports.base import StageCounters
from coco_elements.runtime.buffer import BufferLimits
from coco_elements.sdk import Batch

_MOST_SECONDS = 1.0


class HoldQueue:
    """A bounded queue in which packets wait for a second at most. They count as queued."""

    def __init__(self, limits: BufferLimits, counters: StageCounters) -> None:
        self.packets = 0
        self.releases = 0  # the element's count of releases when packets were last added
        self._bytes = 0
        self._limits, self._counters = limits, counters
        self._batches: deque[tuple[Batch, str, float]] = deque()

    def add(self, batch: Batch, reason: str, now: float) -> None:
        if self.packets >= self._limits.packets or self._bytes >= self._limits.bytes:
            self._counters.drops[reason] += batch.wire_packets
            return
        self._batches.append((batch, reason, now))
        self.packets += batch.wire_packets
        self._bytes += batch.size

    def expire(self, now: float) -> None:
        while self._batches and now - self._batches[0][2] > _MOST_SECONDS:
            batch, reason, _ = self._batches.popleft()
            self._counters.drops[reason] += batch.wire_packets
            self.packets -= batch.wire_packets
            self._bytes -= batch.size

    def take_all(self) -> list[Batch]:
        batches = [batch for batch, _, _ in self._batches]
        self._batches.clear()
        self.packets = self._bytes = 0
        return batches
