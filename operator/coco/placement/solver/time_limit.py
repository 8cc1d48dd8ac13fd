"""How hard a solve may try. Work is counted in steps, so that one input gives one plan.

The clock only ends a solve that the machine is too slow for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from coco.placement.solver import highs

Clock = Callable[[], float]


class Progress(NamedTuple):
    stage: str
    crossing: float | None  # of the best plan so far
    lower_bound: float


class TimeLimit:
    def __init__(
        self,
        seconds: float,
        clock: Clock | None = None,
        listener: Callable[[Progress], None] | None = None,
    ) -> None:
        """Without a clock, only the time that HiGHS takes is counted."""
        self.seconds = seconds
        self.tell = listener or (lambda _: None)
        self._solver_seconds = [0.0]
        self._clock = clock or (lambda: self._solver_seconds[0])
        self._end = self._clock() + seconds

    @property
    def left(self) -> float:
        return max(0, self._end - self._clock())

    def part(self, fraction: float) -> "TimeLimit":
        """Begins now, and ends no later than the whole."""
        part = TimeLimit(self.seconds * fraction, self._clock, self.tell)
        part._end, part._solver_seconds = min(part._end, self._end), self._solver_seconds
        return part

    def minimise(self, programme: Any, objective: Any) -> highs.Outcome:
        outcome = highs.minimise(programme, objective, self.left)
        self._solver_seconds[0] += outcome.seconds
        return outcome
