"""Runs `decide` beside the loop, which meanwhile goes on scaling and healing what runs."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import NamedTuple

from coco.api.status import Problem
from coco.control.decide.admission import Decision, decide, without_deleted
from coco.control.decide.rebase import rebase
from coco.control.layout import Layout
from coco.control.settings import Settings
from coco.manifests.resolve import Request

log = logging.getLogger(__name__)
# Most decisions take less, and are then acted on in the same pass.
_PATIENCE_SECONDS = 0.1
# Only a decision that takes longer is worth a write to each of its chains' statuses.
_SLOW_SECONDS = 5


class _Question(NamedTuple):
    requests: list[tuple[str, Request]]
    budget: int | None


class _Job(NamedTuple):
    question: _Question
    layout: Layout
    answer: Future[Decision]


def _decide_or_refuse(
    layout: Layout, requests: Mapping[str, Request], budget: int | None, settings: Settings
) -> Decision:
    """A fault of ours costs the changes, and must not keep what runs from healing."""
    try:
        return decide(layout, requests, budget, settings, time.monotonic)
    except Exception as error:
        log.exception("the chains cannot be placed")
        why = Problem("PlacementFailed", f"a fault in coco-sfc, see its log: {error!r}"[:500])
        running = {name: entry.wanted.chain for name, entry in layout.chains.items()}
        changed = (n for n, r in requests.items() if not r.chain or r.chain != running.get(n))
        return Decision(layout, dict.fromkeys(changed, why))


def _in_thread(function: Callable[[], Decision]) -> Future[Decision]:
    """Not the shared pool, where other namespaces would queue behind it and exit would wait."""
    future: Future[Decision] = Future()
    threading.Thread(target=lambda: future.set_result(function()), daemon=True).start()
    return future


class Decider:
    def __init__(self, settings: Settings) -> None:
        self.refused: dict[str, Problem] = {}
        self.pending: set[str] = set()  # chains whose latest request has no answer yet
        self._settings = settings
        self._answered = _Question([], -1)
        self._job: _Job | None = None
        self._began = 0.0

    @property
    def busy(self) -> bool:
        return self._job is not None

    @property
    def slow(self) -> bool:
        return self.busy and time.monotonic() - self._began > _SLOW_SECONDS

    async def step(
        self, layout: Layout, requests: Mapping[str, Request], budget: int | None
    ) -> tuple[Layout, list[Request]]:
        """Also returns the requests that it has just answered."""
        question, taken = _Question(list(requests.items()), budget), []
        if not self._job and question != self._answered:
            start, asked = layout, dict(requests)
            answer = _in_thread(lambda: _decide_or_refuse(start, asked, budget, self._settings))
            self._job, self._began = _Job(question, start, answer), time.monotonic()
            end = self._began + _PATIENCE_SECONDS
            while not answer.done() and time.monotonic() < end:  # noqa: ASYNC110
                await asyncio.sleep(0.002)
        if (job := self._job) and job.answer.done():
            self._job = None
            decided, self.refused = job.answer.result()
            layout, self._answered = rebase(job.layout, decided, layout), job.question
            taken = [request for _, request in job.question.requests]
        answered = dict(self._answered.requests)
        self.pending = {name for name, request in requests.items() if answered.get(name) != request}
        # What a successor finds stored is answered already, unless the request has changed since.
        self.pending -= {
            name
            for name in self.pending & layout.chains.keys()
            if layout.chains[name].wanted.chain == requests[name].chain
        }
        self.refused = {n: p for n, p in self.refused.items() if answered[n] == requests.get(n)}
        return without_deleted(layout, requests), taken
