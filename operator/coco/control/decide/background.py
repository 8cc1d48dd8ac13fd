"""Runs admission on a thread, so that scaling and repairs go on during a long solve."""

import asyncio
import contextlib
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from typing import NamedTuple

from coco.api.status import Problem
from coco.control.decide import admission
from coco.control.decide.rebase import rebase
from coco.control.layout import Layout
from coco.control.settings import Settings
from coco.control.steps import Decision
from coco.manifests.resolve import Request

# Most admissions take less time than this, and are then acted on in the same pass.
_WAIT_SECONDS = 0.1


class Admitted(NamedTuple):
    layout: Layout
    configs: Mapping[str, str]
    refused: dict[str, Problem]
    pending: set[str]  # chains whose latest request has no answer yet
    placing_seconds: float | None


class _Input(NamedTuple):
    requests: list[tuple[str, Request]]  # a list, since their order matters
    budget: int | None


class _Job(NamedTuple):
    input: _Input
    layout: Layout  # that it started from
    started: float
    result: Future[admission.Admission]


class BackgroundAdmission:
    """Runs one admission at a time, and only when the requests or the budget have changed."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._job: _Job | None = None
        self._answered: _Input | None = None
        self._refused: dict[str, Problem] = {}

    async def step(
        self, last: Decision, requests: Mapping[str, Request], budget: int | None
    ) -> Admitted:
        layout, configs = last.layout, last.configs
        current = _Input(list(requests.items()), budget)
        if not self._job and current != self._answered:
            self._job = job = self._start(current, layout)
            deadline = job.started + _WAIT_SECONDS
            while not job.result.done() and time.monotonic() < deadline:  # noqa: ASYNC110
                await asyncio.sleep(0.002)
        if self._job and self._job.result.done():
            job, self._job = self._job, None
            decided, self._refused = job.result.result()
            layout, self._answered = rebase(job.layout, decided, layout), job.input
            configs = _configs_in_use(layout, configs, job.input)
        answered = dict(self._answered.requests) if self._answered else {}
        changed = {name for name, request in requests.items() if answered.get(name) != request}
        return Admitted(
            layout=admission.without_deleted(layout, requests),
            configs=configs,
            refused={n: p for n, p in self._refused.items() if n in requests and n not in changed},
            # What a new leader finds stored needs no answer, unless its request has changed since.
            pending={
                name
                for name in changed
                if name not in layout.chains
                or layout.chains[name].wanted.chain != requests[name].chain
            },
            placing_seconds=time.monotonic() - self._job.started if self._job else None,
        )

    @contextlib.contextmanager
    def redo_on_error(self) -> Iterator[None]:
        """An error in the block loses the layout that `step` gave, so admission must run again."""
        try:
            yield
        except Exception:
            self._answered = None
            raise

    def _start(self, given: _Input, layout: Layout) -> _Job:
        """Uses a thread of its own. In a shared pool, other namespaces would queue behind it."""
        job = _Job(given, layout, time.monotonic(), Future())
        requests, budget = dict(given.requests), given.budget

        def run() -> None:
            try:
                result = admission.admit(layout, requests, budget, self._settings, time.monotonic)
            except Exception as bug:
                result = admission.refuse_changes(layout, requests, bug)
            job.result.set_result(result)

        threading.Thread(target=run, daemon=True).start()
        return job


def _configs_in_use(layout: Layout, configs: Mapping[str, str], given: _Input) -> dict[str, str]:
    known = dict(configs)
    for _, request in given.requests:
        known |= request.configs
    used = {digest for entry in layout.chains.values() for digest in entry.configs}
    return {digest: text for digest, text in known.items() if digest in used}
