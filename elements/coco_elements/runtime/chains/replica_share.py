"""Tells each replica of an element its part of the traffic, so that they can share one budget.

Replicas tell each other what they get. That needs no operator, and follows one large flow, which
a part by buckets would not.
"""

import math

PERIOD = 0.05
# Without news from all the others, the part goes by buckets.
_STALE_SECONDS = 1.0
# What is divided by buckets in any case, so that a silent replica has something to start with.
_RESERVE = 0.02


class ReplicaShare:
    def __init__(self, by_buckets: float, peers: set[str]) -> None:
        self.value = self._by_buckets = by_buckets
        self.count = 0  # of packets or bytes, since it was last told
        self._rate = self._rates_sent_at = 0.0
        self._peer_rates = dict.fromkeys(peers, (0.0, -math.inf))

    def record_peer_rate(self, peer: str, rate: float, now: float) -> None:
        if peer in self._peer_rates and 0 <= rate < math.inf:
            self._peer_rates[peer] = rate, now

    def close_period(self, now: float) -> float:
        """Returns the rate to tell the others."""
        total = self._rate + sum(rate for rate, _ in self._peer_rates.values())
        self.value = self._by_buckets
        if total > 1e-9 and all(now - at < _STALE_SECONDS for _, at in self._peer_rates.values()):
            self.value = (1 - _RESERVE) * self._rate / total + _RESERVE * self._by_buckets
        rate = self.count / (now - self._rates_sent_at if self._rates_sent_at else PERIOD)
        self._rate, self.count, self._rates_sent_at = (self._rate + rate) / 2, 0, now
        return self._rate
