"""The CPU request and limit of a Shared core: up at once, and down after a while."""

import math
from collections.abc import Mapping
from typing import NamedTuple

# The limit is this many times the request, so that a throttled core doubles with every step.
_BURST = 2
# Below this a core would be throttled for most of each 100 ms period by one burst.
_LEAST_LIMIT = 0.2
_MARGIN = 1.2
_SHRINK_BELOW = 0.7


class PodSize(NamedTuple):
    """In millicores."""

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
        # Since when each core would have done with less, and the most that it wanted since.
        self._spare: dict[str, tuple[float, float]] = {}

    def step(self, now: float, reserved: Mapping[str, float], used: Mapping[str, float]) -> None:
        """A core that `used` lacks could not be read, and does not shrink."""
        sizes, spare = {}, {}
        for core, floor in reserved.items():
            # A whole CPU to start with: loading the runtime takes a second of one.
            size = self.sizes.get(core, PodSize(_millicores(floor), 1000))
            need = max(floor, used.get(core, 0))
            wanted = max(floor, _MARGIN * used.get(core, 0))
            if _millicores(need) > size.request:
                larger = size_for(wanted)
                size = PodSize(larger.request, max(larger.limit, size.limit))
            elif core in used and any(
                new < _SHRINK_BELOW * old for new, old in zip(size_for(wanted), size, strict=True)
            ):
                since, most = self._spare.get(core, (now, 0))
                if now - since >= self._hold_seconds:
                    size = size_for(max(most, wanted))
                else:
                    spare[core] = since, max(most, wanted)
            sizes[core] = size
        self.sizes, self._spare = sizes, spare
