"""Measures an engine's idle time, and can limit the engine to a fraction of its CPU."""

import time

# Shorter sleeps cost more than they save, so the engine may run ahead by this much.
_MIN_SLEEP_SECONDS = 0.0002


class Throttle:
    """With a capacity below 1, makes the engine act like a slower CPU, so several fit on one.

    Unlike a CFS quota, this needs no root, and pauses the engine for only microseconds at a time.
    """

    def __init__(self, capacity: float = 1) -> None:
        self.capacity = capacity
        self.idle_seconds = 0.0
        self._free_at = time.monotonic()
        self._used = time.thread_time()

    @property
    def cpu_seconds(self) -> float:
        """The CPU time used. Below full capacity only the throttled engine thread counts."""
        return time.thread_time() if self.capacity < 1 else time.process_time()

    def record_sleep(self, asleep_since: float, now: float) -> None:
        self.idle_seconds += now - asleep_since
        self.note_wakeup(now)

    def note_wakeup(self, now: float) -> None:
        """Idle time earns no credit for running faster afterwards."""
        self._free_at = max(self._free_at, now - _MIN_SLEEP_SECONDS)

    def enforce_capacity(self) -> None:
        """Sleeps until the work done since the last call would have ended on the slower CPU."""
        used, now = time.thread_time(), time.monotonic()
        self._free_at += (used - self._used) / self.capacity
        self._used = used
        if self._free_at - now > _MIN_SLEEP_SECONDS:
            time.sleep(self._free_at - now)
        else:
            # Other cores on this CPU may have delayed the engine. It may catch up, within a limit.
            self._free_at = max(self._free_at, now - 25 * _MIN_SLEEP_SECONDS)
