"""Works out each replica's share of an element's traffic, so that replicas can divide a budget.

The replicas tell each other their traffic rates. This needs no operator. Unlike a share by number
of buckets, it is also right when one large flow dominates.
"""

import math

PERIOD = 0.05
# If any peer's rate is older than this, the share goes by the number of buckets.
_STALE_SECONDS = 1.0
# This fraction is always divided by buckets, so that an idle replica has a budget to start with.
_RESERVE = 0.02


class ReplicaShare:
    """One replica's view. `value` is its share, from 0 to 1."""

    def __init__(self, by_buckets: float, peers: set[str]) -> None:
        self.value = self._by_buckets = by_buckets
        self.count = 0  # packets or bytes in this period
        self._rate = self._period_start = 0.0
        self._peer_rates = dict.fromkeys(peers, (0.0, -math.inf))

    def record_peer_rate(self, peer: str, rate: float, now: float) -> None:
        if peer in self._peer_rates and 0 <= rate < math.inf:
            self._peer_rates[peer] = rate, now

    def close_period(self, now: float) -> float:
        """Updates `value`, and returns this replica's rate, to be sent to its peers."""
        total = self._rate + sum(rate for rate, _ in self._peer_rates.values())
        self.value = self._by_buckets
        if total > 1e-9 and all(now - at < _STALE_SECONDS for _, at in self._peer_rates.values()):
            self.value = (1 - _RESERVE) * self._rate / total + _RESERVE * self._by_buckets
        rate = self.count / (now - self._period_start if self._period_start else PERIOD)
        self._rate, self.count, self._period_start = (self._rate + rate) / 2, 0, now
        return self._rate
