"""The bounded queue in front of each element, port and link."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from coco_elements.sdk import Batch

_MAX_BYTES = 8 << 20
_CORE_BYTES = 128 << 20
# Copying a batch of this size costs about as much as taking it through a stage by itself.
_SMALL_BYTES = 64 << 10


@dataclass
class BufferLimits:
    """The capacity of each buffer of an engine."""

    # This absorbs a handover or a busy neighbour at 100 kpps, and adds under 100 ms of delay.
    packets: int = 8192
    bytes: int = _MAX_BYTES

    def share_among(self, buffers: int) -> None:
        """Lowers the byte limit, so that memory suffices even if all buffers fill at once."""
        self.bytes = min(_MAX_BYTES, _CORE_BYTES // max(1, buffers))


class Buffer:
    """A queue of batches that never drops.

    Writers wait while it is `full`, so it exceeds its limits by one batch at most.
    """

    __slots__ = ("_batches", "_limits", "_on_change", "bytes", "packets")

    def __init__(self, limits: BufferLimits, on_change: Callable[[], None]) -> None:
        self._limits, self._on_change = limits, on_change
        self._batches: deque[Batch] = deque()
        self.packets = 0
        self.bytes = 0

    @property
    def full(self) -> bool:
        return self.packets >= self._limits.packets or self.bytes >= self._limits.bytes

    @property
    def fill(self) -> float:
        """How full it is, from 0 to 1."""
        return min(1, max(self.packets / self._limits.packets, self.bytes / self._limits.bytes))

    @property
    def first(self) -> Batch:
        return self._batches[0]

    def discard(self, count: int) -> None:
        """Removes so many frames of the first batch."""
        batch = self.first.take(count) if count < len(self.first) else self._batches.popleft()
        self.packets -= batch.wire_packets
        self.bytes -= batch.size
        self._on_change()

    def push(self, batch: Batch) -> None:
        if self.packets:
            batch.pass_weight_to(self._batches[0])
            # A batch that has lost most of its packets still holds their memory, which the limit
            # would not count.
            if batch.size * 2 < len(batch.data):
                batch.pack()
        self._batches.append(batch)
        self.packets += batch.wire_packets
        self.bytes += batch.size
        self._on_change()

    def put_back(self, batches: list[Batch]) -> None:
        """Returns batches to the head of the queue."""
        self._batches.extendleft(reversed(batches))
        self.packets += sum(batch.wire_packets for batch in batches)
        self.bytes += sum(batch.size for batch in batches)
        self._on_change()

    def pop(self, most: int) -> Batch:
        """Removes up to `most` frames, as one batch.

        Small batches are joined, so an engine that falls behind becomes more efficient.
        """
        waiting = self._batches
        batch = waiting[0].take(most) if len(waiting[0]) > most else waiting.popleft()
        if waiting and batch.size < _SMALL_BYTES:
            parts, count, size = [batch], len(batch), batch.size
            while (
                waiting
                and count + len(waiting[0]) <= most
                and size + waiting[0].size < 4 * _SMALL_BYTES
            ):
                parts.append(waiting.popleft())
                count, size = count + len(parts[-1]), size + parts[-1].size
            batch = Batch.join(parts) if len(parts) > 1 else batch
        self.packets -= batch.wire_packets
        self.bytes -= batch.size
        self._on_change()
        return batch

    def take_all(self) -> list[Batch]:
        batches = list(self._batches)
        self._batches.clear()
        self.packets = self.bytes = 0
        self._on_change()
        return batches
