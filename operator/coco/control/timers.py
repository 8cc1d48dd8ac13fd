"""Measures for how long something has been true without a break."""

from collections.abc import Hashable, Iterable
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)


class Timers(Generic[K]):
    """One timer for each key. It is told the time, and reads no clock."""

    def __init__(self) -> None:
        self._started: dict[K, float] = {}

    def run_only(self, keys: Iterable[K], now: float) -> None:
        """Starts the timers of these keys that are not running yet, and stops all others."""
        self._started = {key: self._started.get(key, now) for key in keys}

    def over(self, seconds: float, now: float) -> set[K]:
        """The keys whose timers have run for longer than this."""
        return {key for key, started in self._started.items() if now - started > seconds}
