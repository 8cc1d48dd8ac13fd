"""The control loop of one namespace. Each pass observes, decides, acts and reports."""

import asyncio
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace

import aiohttp

from coco.api.status import ChainStatus
from coco.control.act.apply import apply
from coco.control.backend import Backend
from coco.control.core_client import CoreClients
from coco.control.decide.decision import DecisionMaker
from coco.control.layout import Layout
from coco.control.observe.observer import Observer
from coco.control.report.publish import publish
from coco.control.settings import Settings
from coco.control.steps import Applied, Decision

# The time between two passes while no packets flow, and while a change is under way.
_IDLE_SECONDS = 1.0
_BUSY_SECONDS = 0.1
# A change that gets no further for this long waits for something slow, such as a new node.
_STILL_BUSY_SECONDS = 15.0


async def sleep_until(events: Iterable[asyncio.Event], seconds: float) -> None:
    """Sleeps for so many seconds, or until one of the events is set."""
    waits = [asyncio.create_task(event.wait()) for event in events]
    try:
        await asyncio.wait(waits, timeout=max(0, seconds), return_when=asyncio.FIRST_COMPLETED)
    finally:
        for wait in waits:
            wait.cancel()


class Loop:
    """It is level-triggered: a pass that fails is simply followed by another."""

    def __init__(
        self, backend: Backend, settings: Settings, session: aiohttp.ClientSession
    ) -> None:
        self.cores = CoreClients(session, backend)
        self.budget: int | None = None
        self.statuses: Mapping[str, ChainStatus] = {}
        self._backend, self._settings = backend, settings
        self._observer = Observer(backend, self.cores, settings)
        self._decision_maker = DecisionMaker(settings)
        self._decision: Decision | None = None
        self._applied = Applied()
        self._changed_at = time.monotonic()

    @property
    def layout(self) -> Layout | None:
        return self._decision.layout if self._decision else None

    async def step(self) -> float:
        """Makes one pass. Returns the seconds until the next is due, if nothing happens before."""
        last = self._decision or await self._load()

        observation = await self._observer.observe(last.layout, self._applied)
        decision = self._decision = await self._decision_maker.decide(last, observation)
        applied = self._applied = await apply(decision, observation, self._backend, self.cores)
        statuses = await publish(decision, observation, applied, self._backend)

        if decision.layout != last.layout or statuses != self.statuses:
            self._changed_at = time.monotonic()
        self._decision = replace(decision, events=())
        self.statuses, self.budget = statuses, observation.budget
        return self._pause(decision)

    async def _load(self) -> Decision:
        """Takes up what an earlier operator stored."""
        await self._backend.observe()
        return Decision(*await self._backend.load())

    def _pause(self, decision: Decision) -> float:
        pause = self._settings.poll_seconds if decision.has_traffic else _IDLE_SECONDS
        placing = decision.pending or decision.placing_seconds is not None
        moving = not all(entry.is_settled for entry in decision.layout.chains.values())
        reconciling = any(status.holds("Reconciling") for status in self.statuses.values())
        recent = time.monotonic() - self._changed_at < _STILL_BUSY_SECONDS
        busy = placing or (recent and (moving or reconciling))
        return min(pause, _BUSY_SECONDS) if busy else pause
