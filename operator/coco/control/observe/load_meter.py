"""Measures each core's load: from Prometheus where that works, and otherwise from its reports."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Mapping

from coco.api.status import Problem
from coco.control.observe import prometheus
from coco.control.observe.report_history import ReportHistory
from coco.scaling.load.readings import Reading
from coco_elements.protocol.report import CoreReport

_QUERY_SECONDS = 1.0
_FALLBACK = "so buffers are read straight from the cores"


class LoadMeter:
    def __init__(self, url: str | None, stale_seconds: float = prometheus.STALE_SECONDS) -> None:
        self.problems: dict[str, Problem] = {}  # why a core's reading is not from Prometheus
        self._prometheus = prometheus.Prometheus(url) if url else None
        self._stale_seconds = stale_seconds
        self._direct: dict[str, ReportHistory] = defaultdict(ReportHistory)
        self._scraped: dict[str, ReportHistory] = defaultdict(ReportHistory)
        self._last_reports: dict[str, CoreReport] = {}
        self._query: asyncio.Task[list[prometheus.Sample] | str] | None = None
        self._asked = -_QUERY_SECONDS

    def read(self, reports: Mapping[str, CoreReport]) -> dict[str, Reading]:
        """Never waits for Prometheus. A core with no good reading is left out."""
        for histories in (self._direct, self._scraped):
            for core in histories.keys() - reports.keys():
                del histories[core]
        # A core that missed a poll keeps its last report for a while, and that is not a new sample.
        fresh = {core: r for core, r in reports.items() if r is not self._last_reports.get(core)}
        self._last_reports = dict(reports)
        for core, report in fresh.items():
            self._direct[core].add(report)
        if self._prometheus:
            self._query_prometheus(self._prometheus, reports)
        found = {c: self._scraped[c].reading or self._direct[c].reading for c in fresh}
        return {core: reading for core, reading in found.items() if reading}

    def _query_prometheus(
        self, source: prometheus.Prometheus, reports: Mapping[str, CoreReport]
    ) -> None:
        now = time.monotonic()
        if self._query and self._query.done():
            self._use_answer(self._query.result(), reports)
            self._query = None
        if not self._query and reports and now - self._asked >= _QUERY_SECONDS:
            self._asked = now
            self._query = asyncio.create_task(asyncio.to_thread(_ask, source, list(reports)))

    def _use_answer(
        self, answer: list[prometheus.Sample] | str, reports: Mapping[str, CoreReport]
    ) -> None:
        if isinstance(answer, str):
            down = Problem("PrometheusDown", f"Prometheus cannot be read, {_FALLBACK}: {answer}")
            self.problems = dict.fromkeys(reports, down)
            self._scraped.clear()
            return
        self.problems = {}
        for core, scrape in prometheus.reports(answer, reports, self._stale_seconds).items():
            if not isinstance(scrape, str):
                self._scraped[core].add(scrape)
                continue
            self._scraped.pop(core, None)
            # It takes Prometheus a while to find a new pod.
            if reports[core].uptime > self._stale_seconds:
                message = f"Prometheus has no good reading of {core}, {_FALLBACK}: {scrape}"
                self.problems[core] = Problem("MetricsStale", message)


def _ask(source: prometheus.Prometheus, cores: list[str]) -> list[prometheus.Sample] | str:
    try:
        return source.samples(cores)
    except prometheus.Unavailable as error:
        return str(error)
