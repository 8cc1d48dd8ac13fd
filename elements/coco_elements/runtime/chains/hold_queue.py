"""Keeps the packets that an element has held, for example until an ARP reply comes."""

from collections import deque

from coco_elements.runtime.buffer import BufferLimits
from coco_elements.runtime.scheduler import Task
from coco_elements.sdk import Batch

_MOST_SECONDS = 1.0


class HoldQueue:
    """A bounded queue in which packets wait for a second at most.

    They count as queued, and as handled by the stage only once they go on or are dropped.
    """

    def __init__(self, limits: BufferLimits, task: Task) -> None:
        self.packets = 0
        self.releases = 0  # the element's count of releases when packets were last added
        self._bytes = 0
        self._limits, self._task = limits, task
        self._batches: deque[tuple[Batch, str, float]] = deque()

    def add(self, batch: Batch, reason: str, now: float) -> None:
        """Takes packets of the batch that the stage has just counted."""
        self._task.count_packets(batch, -1)
        if self.packets >= self._limits.packets or self._bytes >= self._limits.bytes:
            self._drop(batch, reason)
            return
        self._batches.append((batch, reason, now))
        self.packets += batch.wire_packets
        self._bytes += batch.size

    def expire(self, now: float) -> None:
        while self._batches and now - self._batches[0][2] > _MOST_SECONDS:
            batch, reason, _ = self._batches.popleft()
            self._drop(batch, reason)
            self.packets -= batch.wire_packets
            self._bytes -= batch.size

    def take_all(self) -> list[Batch]:
        batches = [batch for batch, _, _ in self._batches]
        self._batches.clear()
        self.packets = self._bytes = 0
        return batches

    def _drop(self, batch: Batch, reason: str) -> None:
        self._task.count_packets(batch, 1)
        self._task.counters.drops[reason] += batch.wire_packets
