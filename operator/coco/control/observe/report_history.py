"""A core's recent reports from one source, and the rates between them."""

from collections import deque

from coco.scaling.load import readings
from coco.scaling.load.readings import Reading
from coco_elements.protocol.report import CoreReport

# A rate over less time is mostly noise. The steady rate evens out TCP's bursts.
_LEAST_SECONDS = 0.08
_STEADY_SECONDS = 2.0


class ReportHistory:
    def __init__(self) -> None:
        self.reading: Reading | None = None
        self._reports: deque[CoreReport] = deque()

    def add(self, report: CoreReport) -> None:
        reports = self._reports
        if reports and (
            reports[-1].incarnation != report.incarnation or _reset(reports[-1], report)
        ):
            reports.clear()
            self.reading = None
        if reports and report.uptime - reports[-1].uptime < _LEAST_SECONDS:
            return
        reports.append(report)
        while len(reports) > 2 and report.uptime - reports[1].uptime >= _STEADY_SECONDS:
            reports.popleft()
        if len(reports) > 1:
            latest = readings.between(reports[-2], report)
            lasted = report.uptime - reports[-2].uptime >= _STEADY_SECONDS
            again = lasted or (self.reading is not None and self.reading.latest.saturated)
            self.reading = Reading(
                readings.between(reports[0], report), latest, latest.saturated and again
            )


def _reset(old: CoreReport, new: CoreReport) -> bool:
    """A chain's counters start over when it comes back to a core long after it left."""
    return any(
        stage.packets > new.chains[name].stages[step].packets
        for name, chain in old.chains.items()
        for step, stage in chain.stages.items()
        if name in new.chains and step in new.chains[name].stages
    )
