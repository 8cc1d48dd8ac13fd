"""Runs chains on this machine, and counts what became of their packets."""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import aiohttp

from coco.api.status import ChainStatus
from coco.control.core_client import CoreError
from coco.control.loop import Loop, sleep_until
from coco.control.report.chain_status import ELEMENT_FAILED
from coco.control.settings import Settings
from coco.local.backend import CpuAllocator, LocalBackend
from coco.local.listen_ports import NoFreePorts, reserve
from coco.local.process import LOOPBACK
from coco.manifests.resolve import Request
from coco_elements.protocol.report import ChainReport

_START_SECONDS = 120
_DRAIN_SECONDS = 10


class RunError(Exception):
    """The chains cannot run, or stopped running; the message says why."""


@dataclass
class Totals:
    """A chain's packet counts, summed over its cores."""

    packets_in: int = 0
    packets_out: int = 0
    queued: int = 0
    drops: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Totals | ChainReport") -> None:
        self.packets_in += other.packets_in
        self.packets_out += other.packets_out
        self.queued += other.queued
        self.drops += other.drops

    @property
    def balanced(self) -> bool:
        """Whether every packet that entered has either left or been dropped."""
        return not self.queued and self.packets_in == self.packets_out + self.drops.total()


def _element_failed(status: ChainStatus) -> bool:
    """Tells whether an element raises errors. Its chain loses packets, but the run goes on."""
    return any(condition.reason == ELEMENT_FAILED for condition in status.conditions or ())


class Run:
    """One loop for each namespace. Chains are named NAMESPACE/NAME when there are several."""

    def __init__(
        self, loops: Mapping[str, Loop], backends: Sequence[LocalBackend], cpus: CpuAllocator
    ) -> None:
        self.loops = loops
        self.cpus = cpus
        self._backends = backends
        self._limited: set[str] = set()
        # The last report of each core's process, including those that have been stopped.
        self._last: dict[tuple[str, str], Mapping[str, ChainReport]] = {}

    def display_name(self, namespace: str, chain: str) -> str:
        return chain if len(self.loops) == 1 else f"{namespace}/{chain}"

    async def step(self) -> float:
        """Runs one pass of each loop, and returns the seconds until the next is due."""
        pause = min(await asyncio.gather(*(loop.step() for loop in self.loops.values())))
        for namespace, loop in self.loops.items():
            for report in loop.cores.reports.values():
                self._last[namespace, report.incarnation] = report.chains
            for name, status in loop.statuses.items():
                ready = status.condition("Ready")
                stalled = status.holds("Stalled") and not _element_failed(status)
                if ready and (stalled or ready.reason == "CoreExited"):
                    raise RunError(f"chain {self.display_name(namespace, name)}: {ready.message}")
        return pause

    async def sleep(self, seconds: float, *events: asyncio.Event) -> None:
        """Sleeps until the next pass: for so long, or until an event or an overload comes."""
        await sleep_until([*events, *(x.cores.overloaded for x in self.loops.values())], seconds)

    def new_events(self) -> Iterator[str]:
        """Yields the messages since the last call that would be Events in a cluster."""
        for backend in self._backends:
            while backend.decisions:
                reason, message, _ = backend.decisions.pop(0)
                yield f"{reason}: {message}"
        statuses = (status for loop in self.loops.values() for status in loop.statuses.values())
        conditions = (s.condition("Ready" if _element_failed(s) else "Scalable") for s in statuses)
        limited = {f"{c.reason}: {c.message}" for c in conditions if c}
        yield from sorted(limited - self._limited)
        self._limited = limited

    async def until_ready(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while True:
            await self.step()
            statuses = [status for loop in self.loops.values() for status in loop.statuses.values()]
            unready = [s for s in statuses if not s.holds("Ready") and not _element_failed(s)]
            if not (waiting := [status.condition("Ready") for status in unready]):
                return
            if time.monotonic() > deadline and waiting[0]:
                raise RunError(f"not ready after {_START_SECONDS} s: {waiting[0].message}")
            await asyncio.sleep(0.05)

    @property
    def exhausted(self) -> bool:
        """Whether a capture has been read to its end."""
        return any(chain.exhausted for chains in self._last.values() for chain in chains.values())

    def totals(self) -> dict[str, Totals]:
        found = {
            self.display_name(n, c): Totals()
            for n, loop in self.loops.items()
            for c in loop.statuses
        }
        for (namespace, _), chains in self._last.items():
            for name, report in chains.items():
                found.setdefault(self.display_name(namespace, name), Totals()).add(report)
        return found

    async def drain(self) -> dict[str, Totals]:
        """Stops receiving, and waits for as long as queued packets keep coming out."""
        before, deadline = None, 0.0
        while True:
            for loop in self.loops.values():
                with contextlib.suppress(CoreError):  # The next step says what became of it.
                    await asyncio.gather(*(core.drain() for core in loop.cores.clients.values()))
            await self.step()
            totals = self.totals()
            if all(chain.balanced for chain in totals.values()):
                return totals
            queued = sum(chain.queued for chain in totals.values())
            if queued != before:
                before, deadline = queued, time.monotonic() + _DRAIN_SECONDS
            elif time.monotonic() > deadline:
                return totals
            await asyncio.sleep(0.02)


@contextlib.asynccontextmanager
async def running(
    requests: Mapping[str, Mapping[str, Request]],
    settings: Settings,
    budget: int | None = None,
    address: str = LOOPBACK,
    records: Path | None = None,
) -> AsyncIterator[Run]:
    """Runs the requests, which are keyed by namespace and name. All cores stop with the block."""
    loops, backends, cpus = {}, [], CpuAllocator()
    # Each core has a request waiting, so the number of connections has no limit.
    async with (
        aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session,
        contextlib.AsyncExitStack() as stack,
    ):
        count = 2 * sum(map(len, requests.values()))  # an ingress and an egress for each chain
        try:
            ports = stack.enter_context(reserve(address, count, settings.listen_ports))[::2]
        except NoFreePorts as error:
            raise RunError(str(error)) from None
        for namespace, chains in requests.items():
            prefix = "core" if len(requests) == 1 else f"{namespace}-core"
            backend = LocalBackend(
                chains, budget, prefix=prefix, cpus=cpus, address=address, records=records
            )
            backends.append(backend)
            stack.push_async_callback(backend.close)
            mine, ports = ports[: len(chains)], ports[len(chains) :]
            loops[namespace] = Loop(backend, replace(settings, listen_ports=mine), session)
        yield Run(loops, backends, cpus)
