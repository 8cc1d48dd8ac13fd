"""Finds the buckets that carry so much traffic that an even split of buckets would be uneven."""

import numpy as np

from coco_elements.protocol.plan import BUCKETS
from coco_elements.sdk import Batch, Int64s, Packets, kernel

# The fixed cost of a packet, expressed as the number of bytes that cost as much.
_PACKET_WEIGHT = 512
_HOT = 0.02
_ENOUGH = 100 * _PACKET_WEIGHT


@kernel
def _count(packets: Packets, weights: Int64s) -> None:
    for i in range(len(packets)):
        weights[packets[i]["bucket"]] += packets[i]["length"] + _PACKET_WEIGHT


class HotBuckets:
    """The recent traffic in each bucket of one chain."""

    def __init__(self) -> None:
        self._weights = np.zeros(BUCKETS, np.int64)

    def add(self, batch: Batch) -> None:
        _count(batch.packets, self._weights)

    def decay(self) -> None:
        """Halves all counts, so that old traffic fades."""
        self._weights >>= 1

    def hot(self) -> dict[int, float]:
        """Each hot bucket's fraction of the recent traffic."""
        if (total := int(self._weights.sum())) < _ENOUGH:
            return {}
        buckets = np.flatnonzero(self._weights > _HOT * total).tolist()
        return {bucket: int(self._weights[bucket]) / total for bucket in buckets}
