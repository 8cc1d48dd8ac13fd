"""Lets packets gather in the sockets while they come fast, as a network card holds interrupts.

A core that woke for every few packets would spend most of its time on waking. At a low rate
nothing waits.
"""

_LEAST_PPS = 10_000
_MOST_SECONDS = 0.001
# The kernel charges a socket for more than a packet's own bytes.
_OVERHEAD_BYTES = 768
_WINDOW_SECONDS = 0.01


class Coalescer:
    def __init__(self) -> None:
        self._packets, self._fills = 0, 0.0
        self._since = self._read_at = self._period = 0.0

    def record_read(self, packets: int, size: int, receive_buffer_size: int) -> None:
        """`room` is what the socket holds. A third of that is waited for, at most."""
        self._packets += packets
        self._fills += 3 * (size + _OVERHEAD_BYTES * packets) / receive_buffer_size

    def delay(self, now: float) -> float:
        """The seconds to sleep, now that all work is done, before sockets are looked at again."""
        if (elapsed := now - self._since) >= _WINDOW_SECONDS:
            fast = self._packets >= _LEAST_PPS * elapsed
            self._period = min(_MOST_SECONDS, elapsed / self._fills) if fast else 0
            self._packets, self._fills, self._since = 0, 0, now
        seconds = max(0, self._read_at + self._period - now)
        self._read_at = now + seconds
        return seconds
