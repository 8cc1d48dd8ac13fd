"""The rate limiter drops traffic above a rate, with a token bucket for each chain and direction.

It uses the packets' arrival times, so time spent in a buffer earns no tokens. Replicas divide the
rate in proportion to the traffic that each gets.
"""

import json
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coco_elements.builtin.ratelimiter.config import RateLimiterConfig
from coco_elements.sdk import Batch, Bools, Element, Packets, kernel, records
from coco_elements.sdk.headers import ARP, NEIGHBOUR_DISCOVERY

# A bucket must hold the largest offloaded frame, or that would never pass.
_LEAST_BYTES = 1 << 17
# Arrival times from two nodes may be slightly out of order. A step back of more than this many
# nanoseconds means that a clock was set.
_CLOCK_STEP = 10**9
# How many tokens a bucket has, and the arrival time in nanoseconds at which it had them.
_BUCKET = np.dtype([("tokens", "f8"), ("last", "i8")])
TokenBucket = Annotated[NDArray[Any], records(_BUCKET)]  # an array of one record


class _Limit(NamedTuple):
    """The limit for all replicas together. A token pays for one packet, or else for one byte."""

    rate: float  # tokens a second
    depth: float  # the most tokens that a bucket holds
    by_packet: bool


@kernel
def _police(limit: _Limit, share: float, bucket: TokenBucket, packets: Packets, over: Bools) -> int:
    """Sets `over` for the packets that exceed this replica's share, and returns how many do."""
    rate, depth, by_packet = limit.rate * share, limit.depth, limit.by_packet
    tokens, last = bucket[0]["tokens"], bucket[0]["last"]
    dropped = 0
    for i in range(len(packets)):
        packet = packets[i]
        if packet["time"] > last or packet["time"] < last - _CLOCK_STEP:
            tokens = min(depth, tokens + max(0, packet["time"] - last) * rate / 1e9)
            last = packet["time"]
        price = 1 if by_packet else packet["length"] + packet["missing"]
        price = 0 if packet["flags"] & (ARP | NEIGHBOUR_DISCOVERY) else price
        over[i] = price > tokens
        tokens -= 0 if over[i] else price
        dropped += over[i]
    bucket[0]["tokens"], bucket[0]["last"] = tokens, last
    return dropped


class RateLimiter(Element[RateLimiterConfig]):
    """A policer: it drops excess packets and never delays any. ARP and NDP always pass."""

    def set_up(self) -> None:
        millions, by_packet = self.config.rate or (0, False)
        rate, least = millions * 1e6, 1 if by_packet else _LEAST_BYTES
        self._limit = _Limit(rate, float(max(least, rate * self.config.burst_seconds)), by_packet)
        self._buckets: dict[tuple[str, bool], TokenBucket] = {}  # by chain and direction
        if rate:
            self.part_by = "packets" if by_packet else "bytes"

    def process(self, batch: Batch) -> None:
        if not self._limit.rate:
            return
        key, over = (batch.chain, batch.backward), np.empty(len(batch), np.bool_)
        if key not in self._buckets:
            self._buckets[key] = np.array([(self._limit.depth, 0)], _BUCKET)
        if _police(self._limit, batch.part, self._buckets[key], batch.packets, over):
            batch.drop(over, "rate_limited")

    def export(self, chain: str, fraction: float) -> bytes:
        """Gives the new replica its share of the tokens, so that a handover grants no new burst."""
        given = []
        for backward in (False, True):
            if (bucket := self._buckets.get((chain, backward))) is not None:
                tokens, last = bucket.item()
                bucket["tokens"] = tokens * (1 - fraction)
                given.append((backward, tokens * fraction / self._limit.depth, last))
        return json.dumps(given).encode()

    def adopt(self, chain: str, exported: bytes) -> None:
        depth = self._limit.depth
        for backward, fill, since in json.loads(exported or "[]"):
            bucket = self._buckets.setdefault((chain, backward), np.array([(0, since)], _BUCKET))
            bucket["tokens"] = min(1, bucket["tokens"][0] / depth + fill) * depth
