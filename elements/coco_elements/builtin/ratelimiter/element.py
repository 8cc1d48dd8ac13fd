"""Drops what is over a rate, with a token bucket for each chain and direction.

It goes by the packets' times of arrival, so waiting in a buffer earns them nothing. Replicas
divide the rate as the traffic is divided among them.
"""

import json

import numpy as np

from coco_elements.builtin.ratelimiter.config import RateLimiterConfig
from coco_elements.sdk import Batch, Bools, Element, Packets, kernel
from coco_elements.sdk.headers import ARP, NEIGHBOUR_DISCOVERY

# A bucket must hold the largest offloaded frame, or that would never pass.
_LEAST_BYTES = 1 << 17
# Ports on two nodes have two clocks, but a step back this large is a clock being set.
_CLOCK_STEP = 10**9


@kernel
def _police(
    rate: float,
    depth: float,
    by_packet: bool,
    tokens: float,
    last: int,
    packets: Packets,
    over: Bools,
) -> tuple[float, int, int]:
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
    return tokens, last, dropped


class RateLimiter(Element[RateLimiterConfig]):
    def set_up(self) -> None:
        millions, self._by_packet = self.config.rate or (0, False)
        self._rate = millions * 1e6
        least = 1 if self._by_packet else _LEAST_BYTES
        self._depth = float(max(least, self._rate * self.config.burst_seconds))
        self._buckets: dict[tuple[str, bool], tuple[float, int]] = {}  # tokens, and as of when
        if self._rate:
            self.part_by = "packets" if self._by_packet else "bytes"

    def process(self, batch: Batch) -> None:
        if not self._rate:
            return
        key, over = (batch.chain, batch.backward), np.empty(len(batch), np.bool_)
        settings = self._rate * batch.part, self._depth, self._by_packet
        bucket = self._buckets.get(key, (self._depth, 0))
        tokens, last, dropped = _police(*settings, *bucket, batch.packets, over)
        self._buckets[key] = tokens, last
        if dropped:
            batch.drop(over, "rate_limited")

    def export(self, chain: str, fraction: float) -> bytes:
        """A new replica gets its part of the tokens, so that no move grants a fresh burst."""
        given = []
        for backward in (False, True):
            if (chain, backward) in self._buckets:
                tokens, last = self._buckets[chain, backward]
                self._buckets[chain, backward] = tokens * (1 - fraction), last
                given.append((backward, tokens * fraction / self._depth, last))
        return json.dumps(given).encode()

    def adopt(self, chain: str, exported: bytes) -> None:
        for backward, fill, since in json.loads(exported or "[]"):
            tokens, last = self._buckets.get((chain, backward), (0, since))
            self._buckets[chain, backward] = min(1, tokens / self._depth + fill) * self._depth, last
