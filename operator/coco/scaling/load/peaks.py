"""Tracks each chain's peak traffic during the quiet period that must pass before a scale-in."""

from collections import deque
from collections.abc import Mapping
from functools import reduce

from coco.scaling.model.topology import Traffic

_SPANS = 16


class Peaks:
    """A sliding-window maximum for each chain, kept as the peaks of a few spans of time."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        # For each chain: when each span of time began, and its peak.
        self._spans: dict[str, deque[tuple[float, Traffic]]] = {}

    def record(self, now: float, traffic: Mapping[str, Traffic]) -> None:
        """Adds a sample. A chain that is missing starts over, since its peak is not known."""
        self._spans = {chain: self._spans.get(chain) or deque() for chain in traffic}
        for chain, spans in self._spans.items():
            if spans and now - spans[-1][0] < self._seconds / _SPANS:
                spans[-1] = spans[-1][0], traffic[chain].max_with(spans[-1][1])
            else:
                spans.append((now, traffic[chain]))
            while len(spans) > 1 and spans[1][0] <= now - self._seconds:
                spans.popleft()

    def forget(self, chain: str) -> None:
        self._spans.pop(chain, None)

    def covers(self, now: float, chain: str) -> bool:
        """Tells whether the chain's samples span the whole window."""
        return chain in self._spans and self._spans[chain][0][0] <= now - self._seconds

    def peak(self, chain: str) -> Traffic | None:
        spans = self._spans.get(chain)
        return reduce(Traffic.max_with, (peak for _, peak in reversed(spans))) if spans else None
