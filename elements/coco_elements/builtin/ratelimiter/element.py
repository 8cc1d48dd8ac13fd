"""The rate limiter drops traffic above a rate, with a token bucket for each chain and direction.

It uses the packets' arrival times, so time spent in a buffer earns no tokens. Replicas divide the
rate in proportion to the traffic that each gets.
"""

import json
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coco_elements.builtin.compiled import CompiledElement
from coco_elements.builtin.ratelimiter.config import RateLimiterConfig
from coco_elements.sdk import Bytes, Int64s, Packets, inline, kernel, records
from coco_elements.sdk.batch import extra_segments, wire_length
from coco_elements.sdk.headers import resolves_addresses
from coco_elements.sdk.steps import Scratch, Step, unpack

# A bucket must hold the largest offloaded frame, or that would never pass.
_LEAST_BYTES = 1 << 17
# Arrival times from two nodes may be slightly out of order. A step back of more than this many
# nanoseconds means that a clock was set.
_CLOCK_STEP = 10**9
# So many frames of ARP and neighbour discovery are free in each second.
_FREE_FRAMES = 100
# How many tokens a bucket has, and the arrival time in nanoseconds at which it had them. It is
# `used` once it has seen a packet or a handover.
_BUCKET = np.dtype([("tokens", "f8"), ("last", "i8"), ("used", "i8")])
TokenBucket = Annotated[NDArray[Any], records(_BUCKET)]  # an array of one record


class _Limit(NamedTuple):
    """The limit for all replicas together. A token pays for one packet, or else for one byte."""

    rate: float  # tokens a second
    depth: float  # the most tokens that a bucket holds
    by_packet: bool


class _Policer(NamedTuple):
    limit: _Limit
    bucket: TokenBucket
    free: Int64s  # the second of arrival, and how many frames have been free in it


@inline
def _is_free(packet: Any, free: Int64s) -> bool:
    if not resolves_addresses(packet):
        return False
    second = packet["time"] // 10**9
    if not free[0] - 1 <= second <= free[0]:
        free[0], free[1] = second, 0
    free[1] += 1
    return bool(free[1] <= _FREE_FRAMES)


@kernel
def _police(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Drops the packets that exceed this replica's share of the rate."""
    (limit, bucket, free), working = unpack(state, _Policer), unpack(scratch, Scratch)
    if not limit.rate:
        return 0
    rate, depth, by_packet = limit.rate * working.batch[0]["part"], limit.depth, limit.by_packet
    tokens, last = bucket[0]["tokens"], bucket[0]["last"]
    dropped = 0
    for i in range(len(packets)):
        packet = packets[i]
        if packet["time"] > last or packet["time"] < last - _CLOCK_STEP:
            tokens = min(depth, tokens + max(0, packet["time"] - last) * rate / 1e9)
            last = packet["time"]
        price = 1 + extra_segments(packet) if by_packet else wire_length(packet) + packet["missing"]
        price = 0 if _is_free(packet, free) else price
        # A large frame may cost more than a full bucket holds. It then leaves the bucket in debt.
        over = price > 0 and min(price, depth) > tokens
        tokens -= 0 if over else price
        working.verdicts[i], dropped = over, dropped + over
    bucket[0]["tokens"], bucket[0]["last"], bucket[0]["used"] = tokens, last, True
    return dropped


class RateLimiter(CompiledElement[RateLimiterConfig]):
    """A policer: it drops excess packets and never delays any."""

    def set_up(self) -> None:
        millions, by_packet = self.config.rate or (0, False)
        rate, least = millions * 1e6, 1 if by_packet else _LEAST_BYTES
        self._limit = _Limit(rate, float(max(least, rate * self.config.burst_seconds)), by_packet)
        self._buckets: dict[tuple[str, bool], TokenBucket] = {}  # by chain and direction
        if rate:
            self.part_by = "packets" if by_packet else "bytes"

    def _make_step(self, chain: str, backward: bool) -> Step:
        policer = _Policer(self._limit, self._bucket(chain, backward), np.zeros(2, np.int64))
        return Step(_police, policer, ["rate_limited"])

    def export(self, chain: str, fraction: float) -> bytes:
        """Gives the new replica its share of the tokens, so that a handover grants no new burst."""
        given = []
        for backward in (False, True):
            bucket = self._bucket(chain, backward)
            tokens, last, used = bucket.item()
            if used:
                bucket["tokens"] = tokens * (1 - fraction)
                given.append((backward, tokens * fraction / self._limit.depth, last))
        return json.dumps(given).encode()

    def adopt_exported(self, chain: str, exported: bytes) -> None:
        depth = self._limit.depth
        for backward, fill, since in json.loads(exported or "[]"):
            bucket = self._bucket(chain, backward)
            if not bucket["used"][0]:
                bucket[0] = 0, since, True
            bucket["tokens"] = min(1, bucket["tokens"][0] / depth + fill) * depth

    def _bucket(self, chain: str, backward: bool) -> TokenBucket:
        full = np.array([(self._limit.depth, 0, False)], _BUCKET)
        return self._buckets.setdefault((chain, backward), full)
