"""Keeps count of how long a core waits for work, and can hold it to a fraction of its CPU."""

import time

# Shorter sleeps cost more than they are worth, so this much may be run ahead or made up for.
_MIN_SLEEP_SECONDS = 0.0002


class Throttle:
    """With a capacity below 1 the core acts as a slower CPU would, so that several fit on one.

    Unlike a CFS quota this needs no root, and stops the core for microseconds at a time.
    """

    def __init__(self, capacity: float = 1) -> None:
        self.capacity = capacity
        self.idle_seconds = 0.0
        self._free_at = time.monotonic()
        self._used = time.thread_time()

    @property
    def cpu_seconds(self) -> float:
        """A fraction of a CPU is the engine's alone: other threads cannot be held to it."""
        return time.thread_time() if self.capacity < 1 else time.process_time()

    def record_sleep(self, asleep_since: float, now: float) -> None:
        self.idle_seconds += now - asleep_since
        self._free_at = max(self._free_at, now - _MIN_SLEEP_SECONDS)

    def sleep(self, seconds: float) -> None:
        if seconds > _MIN_SLEEP_SECONDS / 2:
            since = time.monotonic()
            time.sleep(seconds)
            self.record_sleep(since, time.monotonic())

    def enforce_capacity(self) -> None:
        """Sleeps until the work done since the last call would have ended on the slower CPU."""
        used, now = time.thread_time(), time.monotonic()
        self._free_at += (used - self._used) / self.capacity
        self._used = used
        if self._free_at - now > _MIN_SLEEP_SECONDS:
            time.sleep(self._free_at - now)
        else:
            # Other cores on this CPU may have kept it waiting, and that much it may catch up.
            self._free_at = max(self._free_at, now - 25 * _MIN_SLEEP_SECONDS)
