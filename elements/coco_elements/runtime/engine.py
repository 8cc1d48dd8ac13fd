"""A core's one loop: wait for sockets, run the stages, feed the links."""

import math
import os
import queue
import secrets
import socket
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any, TypeVar

from coco_elements import features
from coco_elements.factory import Built
from coco_elements.protocol.plan import CorePlan, ElementPlan
from coco_elements.protocol.report import CoreReport
from coco_elements.runtime.admin.records import RecordWriter
from coco_elements.runtime.chains import replica_share
from coco_elements.runtime.chains.chain import Chain
from coco_elements.runtime.chains.hop import Hop
from coco_elements.runtime.chains.port_reader import Entry
from coco_elements.runtime.context import Host
from coco_elements.runtime.links.framing import Kind, Lane
from coco_elements.runtime.links.receiver import Listener
from coco_elements.runtime.poller import READ
from coco_elements.runtime.throttle import Pace
from coco_elements.sdk import Batch, Element, jit
from coco_elements.sdk.state import retire

T = TypeVar("T")

_HOUSEKEEPING_SECONDS = 1.0
_RETRY_SECONDS = 0.05
# Long enough for a scrape to see the last counts of a chain that has left.
_KEEP_COUNTERS_SECONDS = 300.0
# A core that is told to stop waits this long for a silent operator, which may be restarting.
_OPERATOR_SECONDS = 10.0


class Engine:
    """Other threads reach it only through `call`, `stop` and `needed_at`."""

    def __init__(
        self,
        name: str,
        token: str,
        address: str,
        links: socket.socket,
        records: RecordWriter,
        capacity: float = 1,
    ) -> None:
        self.host = Host(name, address, token, capacity)
        self._pace = Pace(capacity)
        self.records = records
        self.plan: CorePlan | None = None
        self.needed_at = -math.inf  # when the operator last asked after it
        self._serve_until = 0.0
        self._listener = Listener(links, name, token, self.host.poller, self)
        self._chains: dict[str, Chain] = {}
        self._changing: list[Chain] = []
        self._clocked: list[Entry] = []
        self._divided: list[Hop] = []
        self._incarnation = secrets.token_hex(8)
        self._started = self._tidied = self._told = time.monotonic()
        self._stop_at: tuple[float, float] | None = None
        self._calls: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()
        self._bell = os.eventfd(0, os.EFD_NONBLOCK)
        self.host.poller.watch(self._bell, READ, self._answer_calls)

    def call(self, function: Callable[[], T], seconds: float = 10) -> T:
        """Runs a function between two batches."""
        future: Future[T] = Future()
        self._calls.put((function, future))
        os.eventfd_write(self._bell, 1)
        return future.result(seconds)

    def stop(self, linger: float = 0, handover: float = 0, drain: float = 3) -> None:
        """Makes `run` receive for `linger` more seconds, then empty its queues and return.

        While an operator needs it, to hand its chains over, it serves for up to `handover` seconds.
        """
        if self._stop_at is None:
            now = time.monotonic()
            self._serve_until = now + handover
            self._stop_at = now + linger, now + linger + drain
            os.eventfd_write(self._bell, 1)

    def stop_receiving(self) -> None:
        self.host.receiving = False

    def run(self) -> None:
        host, pace, pause = self.host, self._pace, 0.0
        while True:
            if pace.capacity < 1:
                pace.hold_back()
            asleep_since = time.monotonic()
            ready = host.poller.wait(pause)
            if pause:
                pace.woke(asleep_since, time.monotonic())
            host.poller.handle(ready)
            now, pause = time.monotonic(), _HOUSEKEEPING_SECONDS
            for entry in self._clocked:
                pause = min(pause, entry.tick(now) or pause)
            busy = self._listener.deliver(now)
            busy |= host.scheduler.run(now)
            if host.parked:
                for hop in list(host.parked):
                    hop.look_after_parked(now)
                pause = min(pause, _RETRY_SECONDS)
            if self._divided:
                pause = min(pause, self._tell_parts(now))
            if self._changing:
                busy |= self._advance_handovers()
            for link in host.links.values():
                busy |= link.flush(now)
                if not link.connected:
                    pause = min(pause, _RETRY_SECONDS)
            if now - self._tidied >= _HOUSEKEEPING_SECONDS:
                self._tidy(now)
            if self._stop_at and self._may_stop(now, *self._stop_at):
                break
            if busy:
                pause = 0
                if not host.scheduler.waiting:
                    pace.rest(host.gathering.wait(time.monotonic()))
            elif self._changing or self._stop_at or self._listener.waiting:
                pause = min(pause, _RETRY_SECONDS)
        self._close()

    def apply(self, plan: CorePlan, elements: Mapping[ElementPlan, Built]) -> None:
        now, host = time.monotonic(), self.host
        host.elements = dict(elements)
        wanted = {chain.name for chain in plan.chains}
        for name, chain in self._chains.items():
            if name not in wanted and chain.active:
                chain.leave(now)
        for chain_plan in plan.chains:
            self._chain(chain_plan.name).follow(chain_plan, now)
        routes = [route for chain in plan.chains for route in chain.routes]
        host.aim_links({core for r in routes for core in r.cores} - {host.name}, plan.peers)
        self.plan = plan
        self._take_stock()

    def report(self) -> CoreReport:
        return CoreReport(
            features=tuple(sorted(features.ADDED)),
            core=self.host.name,
            incarnation=self._incarnation,
            uptime=time.monotonic() - self._started,
            cpus=tuple(sorted(os.sched_getaffinity(0))),
            cpu_seconds=self._pace.cpu_seconds,
            scheduler_seconds=self.host.scheduler.cpu_seconds,
            idle_seconds=self._pace.idle_seconds,
            capacity=self._pace.capacity,
            plan=self.plan.digest if self.plan else None,
            configs=tuple(sorted({element.config for element in self.host.elements})),
            links={peer: link.connected for peer, link in self.host.links.items()},
            chains={name: chain.report() for name, chain in self._chains.items()},
            kernels_compiled=jit.compiled_count(),
            records_lost=self.records.lost,
        )

    def admit(self, lane: Lane, batch: Batch, waited: float) -> bool:
        return self._chain(lane.chain).admit(lane, batch, waited)

    def hear(self, peer: str, kind: Kind, lane: Lane, body: bytearray) -> None:
        self._chain(lane.chain).hear(peer, kind, lane, body)

    def _chain(self, name: str) -> Chain:
        if name not in self._chains:
            self._chains[name] = Chain(name, self.host)
        return self._chains[name]

    def _take_stock(self) -> None:
        chains = self._chains.values()
        self._changing = [chain for chain in chains if chain.handover]
        entries = [entry for chain in chains for entry in chain.entries.values()]
        self._clocked = [entry for entry in entries if entry.port.fileno() is None]
        self._divided = [hop for chain in chains if chain.active for hop in chain.active.divided]
        # Each stage served here can fill a buffer before it and one after it.
        served = sum(len(pipeline.owned) for chain in chains for pipeline in chain.pipelines)
        self.host.bounds.share_among(2 * served)

    def _tell_parts(self, now: float) -> float:
        """Returns the seconds until the next time."""
        if now - self._told >= replica_share.PERIOD:
            self._told = now
            for hop in self._divided:
                news = repr(hop.part.close_period(now)).encode()
                for sibling in hop.outboxes:
                    self.host.link(sibling).notify(Kind.DEMAND, hop.lane, news)
        return self._told + replica_share.PERIOD - now

    def _advance_handovers(self) -> bool:
        moved = [chain.advance(time.monotonic()) for chain in self._changing]
        if any(moved):
            self._take_stock()
        return any(moved)

    def _answer_calls(self, _: int) -> None:
        os.eventfd_read(self._bell)
        while not self._calls.empty():
            function, future = self._calls.get()
            try:
                future.set_result(function())
            except Exception as error:
                future.set_exception(error)

    def _tidy(self, now: float) -> None:
        self._tidied = now
        for element in self.host.elements.values():
            if isinstance(element, Element) and element.flows:
                for name, flows in element.flows.take_idle(now).items():
                    retire(element, name, flows)
        for name, chain in list(self._chains.items()):
            chain.census.age()
            if not chain.active and now - chain.idle_since > _KEEP_COUNTERS_SECONDS:
                del self._chains[name]
            elif chain.has_broken_ports:
                chain.open_ports()
                self._take_stock()

    def _may_stop(self, now: float, earliest: float, latest: float) -> bool:
        if now < earliest:
            return False
        needed = now < min(self._serve_until, self.needed_at + _OPERATOR_SECONDS)
        if needed and self.host.receiving and self.plan and self.plan.chains:
            self._stop_at = now, now + latest - earliest
            return False
        self.stop_receiving()
        queued = self._listener.waiting or any(chain.queued for chain in self._chains.values())
        return not queued or now >= latest

    def _close(self) -> None:
        for chain in self._chains.values():
            chain.leave(time.monotonic())
        self.host.aim_links(set(), {})
        self._listener.close()
        self.host.poller.close()
