"""Sets of flow buckets, held as the bits of an integer, and the traffic that they carry."""

import math
from collections.abc import Iterable, Mapping

from coco_elements.protocol.plan import BUCKETS, Share

# The buckets of one step that each core owns.
Owners = Mapping[str, int]


def owners_of(shares: Iterable[Share]) -> Owners:
    owners: dict[str, int] = {}
    start = 0
    for share in shares:
        owners[share.core] = owners.get(share.core, 0) | (1 << share.buckets) - 1 << start
        start += share.buckets
    return owners


def shares_of(owners: Owners) -> tuple[Share, ...]:
    """Converts bit sets to runs of consecutive buckets, as a plan lists them."""
    runs = []
    for core, buckets in owners.items():
        while buckets:
            lowest = buckets & -buckets
            run = buckets & ~(buckets + lowest)
            runs.append((lowest, core, run.bit_count()))
            buckets ^= run
    return tuple(Share(core=core, buckets=count) for _, core, count in sorted(runs))


def _highest(buckets: int, count: int) -> int:
    """Returns the `count` highest buckets of the set."""
    low, high = 0, BUCKETS
    while low < high:
        middle = (low + high) // 2
        low, high = (
            (low, middle) if (buckets >> middle).bit_count() <= count else (middle + 1, high)
        )
    return buckets >> low << low


class BucketWeights:
    """Each bucket's fraction of a chain's traffic. A few are hot, and the rest are equal."""

    def __init__(self, hot: Mapping[int, float] | None = None) -> None:
        by_weight = sorted((hot or {}).items(), key=lambda item: -item[1])
        self._hot = [(1 << bucket, weight) for bucket, weight in by_weight]
        self._cold = (1 << BUCKETS) - 1 - sum(bit for bit, _ in self._hot)
        rest = max(0, 1 - sum(weight for _, weight in self._hot))
        self._each = rest / max(1, self._cold.bit_count())

    def fraction(self, buckets: int) -> float:
        """Returns the fraction of the traffic that these buckets carry."""
        if not self._hot:
            return buckets.bit_count() / BUCKETS
        hot = sum(weight for bit, weight in self._hot if buckets & bit)
        return hot + (buckets & self._cold).bit_count() * self._each

    def pick(self, buckets: int, portion: float, preferred: int, round_up: bool) -> int:
        """Picks a subset of `buckets` that carries this portion of their traffic.

        Among buckets that are not hot, those in `preferred` are picked first.
        """
        if portion >= 1:
            return buckets
        wanted, picked = portion * self.fraction(buckets), 0
        for bit, weight in self._hot:
            if buckets & bit and weight <= wanted:
                picked, wanted = picked | bit, wanted - weight
        cold = buckets & self._cold
        if round_up and wanted > self.fraction(cold):
            left = [(bit, weight) for bit, weight in self._hot if buckets & ~picked & bit]
            if left:
                picked, wanted = picked | left[-1][0], max(0, wanted - left[-1][1])
        # Idle buckets are divided too, so that new flows go to both replicas.
        exact = wanted / self._each if self._each > 1e-5 else portion * cold.bit_count()
        count = math.ceil(exact) if round_up else math.floor(exact)
        chosen = _highest(cold & preferred, count)
        return picked | chosen | _highest(cold & ~preferred, count - chosen.bit_count())


EVEN = BucketWeights()
