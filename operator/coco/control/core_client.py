"""Reads reports from the cores' control endpoints, and pushes plans to them."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import aiohttp
from pydantic import ValidationError

from coco.control.backend import Backend, CoreState
from coco.control.layout import Layout
from coco_elements.protocol.plan import TERM_HEADER, AttachedPod, CorePlan, Peer, Push, pods_digest
from coco_elements.protocol.report import OVERLOAD_WAIT_SECONDS, CoreReport

_POLL = aiohttp.ClientTimeout(total=2)
# A core builds its elements' tables before it answers.
_PUSH = aiohttp.ClientTimeout(total=30, sock_connect=2)
_OVERLOAD = aiohttp.ClientTimeout(total=OVERLOAD_WAIT_SECONDS + 2)
# One late answer from a busy core is no reason to call its chains broken.
_GRACE_SECONDS = 3
_LEAST_WAKE_SECONDS = 0.1
PodsByChain = Mapping[str, tuple[AttachedPod, ...]]


class CoreError(Exception):
    """A core did not answer, or refused."""


class CoreClient:
    """Makes requests to one core. Each returns the core's report, or raises CoreError."""

    def __init__(
        self,
        session: aiohttp.ClientSession,
        name: str,
        at: Peer,
        token: str,
        term: Callable[[], int] = lambda: 0,
    ) -> None:
        self._session, self._name, self._term = session, name, term
        self._url = (
            f"http://[{at.host}]:{at.port}" if ":" in at.host else f"http://{at.host}:{at.port}"
        )
        self._headers = {"Authorization": f"Bearer {token}"}

    async def report(self) -> CoreReport:
        return await self._ask("GET", "/report", None, _POLL)

    async def push(
        self, plan: CorePlan, configs: Mapping[str, str], pods: PodsByChain | None = None
    ) -> CoreReport:
        body = Push(
            plan=plan, configs=dict(configs), pods=None if pods is None else dict(pods)
        ).model_dump_json()
        return await self._ask("PUT", "/plan", body, _PUSH)

    async def drain(self) -> CoreReport:
        """Makes the core's ports stop receiving, for good."""
        return await self._ask("POST", "/drain", None, _POLL)

    async def leave(self) -> None:
        """Tells the core that no handover is to come, so that it does not linger after SIGTERM."""
        with contextlib.suppress(CoreError):
            await self._ask("POST", "/leave", None, _POLL)

    async def await_overload(self, known: int) -> bool:
        """Waits a while for the core to predict more overloads than these. Says whether it did."""
        headers = self._headers | {TERM_HEADER: str(self._term())}
        with contextlib.suppress(aiohttp.ClientError, TimeoutError, ValueError):
            async with self._session.get(
                f"{self._url}/overload?after={known}",
                headers=headers,
                timeout=_OVERLOAD,
                allow_redirects=False,
            ) as response:
                return response.status == 200 and int(await response.content.read(20)) > known
        return False

    async def _ask(
        self, method: str, path: str, body: str | None, limit: aiohttp.ClientTimeout
    ) -> CoreReport:
        try:
            async with self._session.request(
                method,
                self._url + path,
                data=body,
                headers=self._headers | {TERM_HEADER: str(self._term())},
                timeout=limit,
                allow_redirects=False,
            ) as response:
                text = await response.text()
            if response.status != 200:
                raise CoreError(f"answered {response.status}: {text[:200].strip()}")
            report = CoreReport.model_validate_json(text)
        except (aiohttp.ClientError, TimeoutError) as error:
            raise CoreError(f"does not answer ({type(error).__name__})") from error
        except ValueError as error:
            raise CoreError(f"sent a report that {_why_unreadable(error)}") from error
        if report.core != self._name:
            raise CoreError("has lost its address to another core")
        return report


def _why_unreadable(error: ValueError) -> str:
    details = error.errors() if isinstance(error, ValidationError) else []
    versions = (d["msg"] for d in details if (d["loc"], d["type"]) == (("version",), "value_error"))
    return next(versions, "cannot be read").removeprefix("Value error, ")


def _pods_of(plan: CorePlan, pods: PodsByChain) -> PodsByChain:
    """A core gets the pods of a chain only once a route has a use for them."""
    return {
        chain.name: pods[chain.name]
        for chain in plan.chains
        if chain.name in pods and any(route.stages[0].work.kind == "pods" for route in chain.routes)
    }


class Answers(NamedTuple):
    reports: dict[str, CoreReport]
    errors: dict[str, str]  # by core: why the last request failed


class CoreClients:
    """Makes requests to all cores of a namespace at once, and keeps their latest reports."""

    def __init__(self, session: aiohttp.ClientSession, backend: Backend) -> None:
        self.reports: dict[str, CoreReport] = {}
        self.clients: dict[str, CoreClient] = {}
        # It is set when a core predicts an overload, which calls for a pass at once.
        self.overloaded = asyncio.Event()
        self._watches: dict[str, asyncio.Task[None]] = {}
        self._woken_at = 0.0
        self._session, self._backend = session, backend
        self._errors: dict[str, str] = {}
        self._answered: dict[str, tuple[float, Peer]] = {}  # when, and at which address
        # The digest of the last plan that was pushed, and the digest that the core gave it. They
        # differ when the core is of another version, and so knows fewer or more fields.
        self._pushed: dict[str, tuple[str, str | None]] = {}

    async def poll(self, layout: Layout, cores: Mapping[str, CoreState]) -> Answers:
        addresses = {n: s.control for n, s in cores.items() if s.control and n in layout.pools}
        backend = self._backend
        tokens = {pool: backend.token(pool) for pool in set(layout.pools.values())}
        self.clients = {
            name: CoreClient(self._session, name, at, tokens[layout.pools[name]], backend.term)
            for name, at in addresses.items()
        }
        self._errors = {}
        self._answered = {n: a for n, a in self._answered.items() if a[1] == addresses.get(n)}
        self.reports = {name: r for name, r in self.reports.items() if name in self._answered}
        self._pushed = {name: p for name, p in self._pushed.items() if name in self._answered}
        self.overloaded.clear()
        await asyncio.gather(*(self._poll(name, at) for name, at in addresses.items()))
        self._watch_overloads()
        return Answers(dict(self.reports), dict(self._errors))

    async def push(
        self, plans: Mapping[str, CorePlan], configs: Mapping[str, str], pods: PodsByChain
    ) -> Answers:
        """Sends each answering core its plan and its chains' pods, unless it has them already."""
        answering = (plan for name, plan in plans.items() if name in self.reports)
        due = (plan for plan in answering if self._lacks(plan) or not self.has_pods(plan, pods))
        await asyncio.gather(*(self._push(plan, configs, pods) for plan in due))
        return Answers(dict(self.reports), dict(self._errors))

    def has_pods(self, plan: CorePlan, pods: PodsByChain) -> bool:
        return self.reports[plan.core].pods == pods_digest(_pods_of(plan, pods))

    async def dismiss_unused(self, layout: Layout) -> None:
        """Tells the cores that are no longer in the layout that they may stop."""
        gone = {name: self.clients.pop(name) for name in self.clients.keys() - layout.pools.keys()}
        await asyncio.gather(*(core.leave() for name, core in gone.items() if name in self.reports))

    def _watch_overloads(self) -> None:
        """Keeps one request waiting at each core. It ends by itself if no pass follows."""
        self._watches = {name: task for name, task in self._watches.items() if not task.done()}
        for name, report in self.reports.items():
            if report.overloads is not None and report.chains and name not in self._watches:
                watch = self._watch(self.clients[name], report.overloads)
                self._watches[name] = asyncio.create_task(watch)

    async def _watch(self, core: CoreClient, known: int) -> None:
        if not self._session.closed and await core.await_overload(known):
            # A core cannot make the loop run more often than this, whatever it answers.
            await asyncio.sleep(self._woken_at + _LEAST_WAKE_SECONDS - time.monotonic())
            self._woken_at = time.monotonic()
            self.overloaded.set()

    def _lacks(self, plan: CorePlan) -> bool:
        running = self.reports[plan.core].plan
        return running != plan.digest and self._pushed.get(plan.core) != (plan.digest, running)

    async def _poll(self, name: str, at: Peer) -> None:
        try:
            self.reports[name] = await self.clients[name].report()
            self._answered[name] = time.monotonic(), at
        except CoreError as error:
            slow = isinstance(error.__cause__, TimeoutError) and name in self._answered
            if not slow or time.monotonic() - self._answered[name][0] > _GRACE_SECONDS:
                self.reports.pop(name, None)
                self._answered.pop(name, None)
                self._errors[name] = str(error)

    async def _push(self, plan: CorePlan, configs: Mapping[str, str], pods: PodsByChain) -> None:
        lacking = {e.config for e in plan.elements} - set(self.reports[plan.core].configs)
        sent = {digest: configs[digest] for digest in lacking if digest in configs}
        changed = None if self.has_pods(plan, pods) else _pods_of(plan, pods)
        try:
            report = await self.clients[plan.core].push(plan, sent, changed)
            self.reports[plan.core] = report
            self._pushed[plan.core] = plan.digest, report.plan
        except CoreError as error:
            self._errors[plan.core] = str(error)
