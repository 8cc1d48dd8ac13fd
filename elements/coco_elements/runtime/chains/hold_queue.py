"""Packets that an element has set aside, such as for an ARP reply. They count as queued."""

from collections import deque

from coco_elements.ports.base import Tally
from coco_elements.runtime.buffer import Bounds
from coco_elements.sdk import Batch

_MOST_SECONDS = 1.0


class Parking:
    def __init__(self, bounds: Bounds, tally: Tally) -> None:
        self.packets = 0
        self.releases = 0  # the element's, when the last packets were parked
        self._bytes = 0
        self._bounds, self._tally = bounds, tally
        self._batches: deque[tuple[Batch, str, float]] = deque()

    def add(self, batch: Batch, reason: str, now: float) -> None:
        if self.packets >= self._bounds.packets or self._bytes >= self._bounds.bytes:
            self._tally.drops[reason] += len(batch)
            return
        self._batches.append((batch, reason, now))
        self.packets += len(batch)
        self._bytes += batch.size

    def expire(self, now: float) -> None:
        while self._batches and now - self._batches[0][2] > _MOST_SECONDS:
            batch, reason, _ = self._batches.popleft()
            self._tally.drops[reason] += len(batch)
            self.packets -= len(batch)
            self._bytes -= batch.size

    def empty(self) -> list[Batch]:
        batches = [batch for batch, _, _ in self._batches]
        self._batches.clear()
        self.packets = self._bytes = 0
        return batches
