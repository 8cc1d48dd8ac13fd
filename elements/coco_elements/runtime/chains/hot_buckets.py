"""Finds the buckets that carry so much traffic that an even split of buckets would be uneven."""

from typing import NamedTuple

import numpy as np

from coco_elements.protocol.plan import BUCKETS
from coco_elements.sdk import Bytes, Int64s, Packets, kernel
from coco_elements.sdk.steps import Step, unpack

# The fixed cost of a packet, expressed as the number of bytes that cost as much.
_PACKET_WEIGHT = 512
_HOT = 0.02
_ENOUGH = 100 * _PACKET_WEIGHT


class _Buckets(NamedTuple):
    weights: Int64s


@kernel
def _count(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    weights = unpack(state, _Buckets).weights
    for i in range(len(packets)):
        weights[packets[i]["bucket"]] += packets[i]["length"] + _PACKET_WEIGHT
    return 0


class HotBuckets:
    """The recent traffic in each bucket of one chain."""

    def __init__(self) -> None:
        self._weights = np.zeros(BUCKETS, np.int64)
        self.count_step = Step(_count, _Buckets(self._weights))

    def decay(self) -> None:
        """Halves all counts, so that old traffic fades."""
        self._weights >>= 1

    def hot(self) -> dict[int, float]:
        """Each hot bucket's fraction of the recent traffic."""
        if (total := int(self._weights.sum())) < _ENOUGH:
            return {}
        buckets = np.flatnonzero(self._weights > _HOT * total).tolist()
        return {bucket: int(self._weights[bucket]) / total for bucket in buckets}
