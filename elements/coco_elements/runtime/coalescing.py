"""Delays reading the sockets while packets come fast, like a network card's interrupt coalescing.

An engine that woke up for every few packets would spend most of its time on waking up. At a low
packet rate there is no delay.
"""

_LEAST_PPS = 10_000
_MOST_SECONDS = 0.001
# The kernel charges a socket for more than a packet's own bytes.
_OVERHEAD_BYTES = 768
_WINDOW_SECONDS = 0.01


class Coalescer:
    """Chooses the time between reads from the recent packet rate."""

    def __init__(self) -> None:
        self._packets, self._fills = 0, 0.0
        self._since = self._read_at = self._period = 0.0

    def record_read(self, packets: int, size: int, receive_buffer_size: int) -> None:
        """Counts a read. The delay never lets a socket's buffer get more than a third full."""
        self._packets += packets
        self._fills += 3 * (size + _OVERHEAD_BYTES * packets) / receive_buffer_size

    def delay(self, now: float) -> float:
        """Returns how many seconds an engine that is out of work should sleep before it reads."""
        if (elapsed := now - self._since) >= _WINDOW_SECONDS:
            fast = self._packets >= _LEAST_PPS * elapsed
            self._period = min(_MOST_SECONDS, elapsed / self._fills) if fast else 0
            self._packets, self._fills, self._since = 0, 0, now
        seconds = max(0, self._read_at + self._period - now)
        self._read_at = now + seconds
        return seconds
