"""The time limit of a solve, and its progress reports.

The searches turn the limit into a number of steps, so that the same input gives the same placement.
The clock only cuts a solve short on a machine that is too slow for those steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from coco.placement.solver import highs

Clock = Callable[[], float]


class Progress(NamedTuple):
    stage: str
    crossing: float | None  # of the best placement so far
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
        self.report_progress = listener or (lambda _: None)
        self._solver_seconds = [0.0]
        self._clock = clock or (lambda: self._solver_seconds[0])
        self._end = self._clock() + seconds

    @property
    def left(self) -> float:
        """The seconds that remain."""
        return max(0, self._end - self._clock())

    def portion(self, fraction: float) -> "TimeLimit":
        """Returns a fraction of this limit, which starts now and ends no later than this one."""
        portion = TimeLimit(self.seconds * fraction, self._clock, self.report_progress)
        portion._end, portion._solver_seconds = min(portion._end, self._end), self._solver_seconds
        return portion

    def minimise(self, program: Any, objective: Any) -> highs.SolveResult:
        """Runs HiGHS for the time that remains."""
        outcome = highs.minimise(program, objective, self.left)
        self._solver_seconds[0] += outcome.seconds
        return outcome
