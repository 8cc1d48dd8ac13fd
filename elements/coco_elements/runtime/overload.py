"""Predicts that a buffer will overflow, so that the operator need not wait for its next reading.

Packets come in bursts, so the queues are compared at their lowest point in each window. The rates
are taken between two such points too, which are then a whole number of bursts apart.
"""

import math
import threading
from collections import defaultdict, deque
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

from coco_elements.protocol.report import OVERFLOW_FILL, OVERFLOW_SECONDS, Overload
from coco_elements.runtime.scheduler import Job

# The queues must grow from each window to the next. After a stall they are long, but shrink.
_WINDOW_SECONDS, _WINDOWS = 0.01, 4
# A prediction is reported for this long. The next comes no sooner than after the pause.
_VALID_SECONDS, _PAUSE_SECONDS = 0.25, 0.5


class _LowPoint(NamedTuple):
    fill: float  # the sum over all queues
    time: float
    offered: dict[tuple[str, str], tuple[float, int, int]]  # with the packets and frames handled


class OverloadPredictor:
    """Only the engine's thread may call `observe`. Any may call `await_next`."""

    def __init__(self) -> None:
        self.count = 0
        self._changed = threading.Condition()
        self._points: deque[_LowPoint] = deque(maxlen=_WINDOWS)
        self._window_end = self._predicted_at = -math.inf
        self._latest: Overload | None = None

    def latest(self, now: float) -> Overload | None:
        return self._latest if now - self._predicted_at < _VALID_SECONDS else None

    def await_next(self, count: int, seconds: float) -> None:
        """Waits until `count` is no longer the number of predictions, or for so many seconds."""
        with self._changed:
            self._changed.wait_for(lambda: self.count != count, seconds)

    def reset(self) -> None:
        """Notes that the engine has caught up."""
        self._points.clear()

    def observe(self, now: float, queues: Collection[Job]) -> None:
        """Looks at the queues of an engine that is behind."""
        points = self._points
        if new_window := not points or now >= self._window_end:
            if len(points) == _WINDOWS and now - self._predicted_at >= _PAUSE_SECONDS:
                self._predict(now)
            self._window_end = now + _WINDOW_SECONDS
        fill = sum(queue.fill for queue in queues)
        if new_window or fill < points[-1].fill:
            tasks = {queue.stage_name: queue.task for queue in queues}
            offered = {name: (t.offered_packets, t.packets, t.frames) for name, t in tasks.items()}
            if not new_window:
                points.pop()
            points.append(_LowPoint(fill, now, offered))

    def _predict(self, now: float) -> None:
        # The first window began when the queues were empty, so it says nothing about their growth.
        first, last = self._points[1], self._points[-1]
        growing = all(b.fill > min(a.fill, OVERFLOW_FILL) for a, b in pairwise(self._points))
        seconds = last.time - first.time
        predicted = last.fill + (last.fill - first.fill) / seconds * OVERFLOW_SECONDS
        if not growing or predicted < OVERFLOW_FILL:
            return
        rates: dict[str, dict[str, float]] = defaultdict(dict)
        for chain, stage in first.offered.keys() & last.offered.keys():
            ends = zip(first.offered[chain, stage], last.offered[chain, stage], strict=True)
            offered, packets, frames = (after - before for before, after in ends)
            rates[chain][stage] = offered / seconds * (frames / packets if packets else 1)
        self._latest, self._predicted_at = Overload(offered=rates), now
        with self._changed:
            self.count += 1
            self._changed.notify_all()
