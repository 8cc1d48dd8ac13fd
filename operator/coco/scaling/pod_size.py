"""Sizes the CPU request and limit of Shared cores. They grow at once, and shrink after a delay."""

import math
from collections.abc import Mapping
from typing import NamedTuple

# The limit is this multiple of the request, so a throttled core can double its CPU at each step.
_BURST = 2
# With a lower limit, one burst would throttle a core for most of a 100 ms CFS period.
_LEAST_LIMIT = 0.2
_MARGIN = 1.2
_SHRINK_BELOW = 0.7


class PodSize(NamedTuple):
    """A pod's CPU request and limit, in millicores."""

    request: int
    limit: int


def _millicores(cores: float) -> int:
    return min(1000, max(10, math.ceil(round(cores * 1000, 6))))


def size_for(request: float) -> PodSize:
    return PodSize(_millicores(request), _millicores(max(_LEAST_LIMIT, _BURST * request)))


class PodSizer:
    def __init__(self, hold_seconds: float) -> None:
        self.sizes: dict[str, PodSize] = {}
        self._hold_seconds = hold_seconds
        # For each core that is too large: since when, and the most CPU that it has wanted since.
        self._oversized: dict[str, tuple[float, float]] = {}

    def step(self, now: float, reserved: Mapping[str, float], used: Mapping[str, float]) -> None:
        """Updates `sizes`. A core that is missing from `used` has no reading, and never shrinks."""
        sizes, oversized = {}, {}
        for core, floor in reserved.items():
            # A new core's limit is a whole CPU, since loading the runtime takes a CPU second.
            size = self.sizes.get(core, PodSize(_millicores(floor), 1000))
            need = max(floor, used.get(core, 0))
            wanted = max(floor, _MARGIN * used.get(core, 0))
            if _millicores(need) > size.request:
                larger = size_for(wanted)
                size = PodSize(larger.request, max(larger.limit, size.limit))
            elif core in used and any(
                new < _SHRINK_BELOW * old for new, old in zip(size_for(wanted), size, strict=True)
            ):
                since, most = self._oversized.get(core, (now, 0))
                if now - since >= self._hold_seconds:
                    size = size_for(max(most, wanted))
                else:
                    oversized[core] = since, max(most, wanted)
            sizes[core] = size
        self.sizes, self._oversized = sizes, oversized
