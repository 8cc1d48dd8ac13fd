"""The engine: the loop that waits for sockets, runs the stages and sends on the links.

A core runs one engine for each of its CPUs.
"""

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
from coco_elements.ports.pods.table import NO_PODS, PodTable
from coco_elements.protocol.plan import CorePlan, ElementPlan
from coco_elements.protocol.report import CoreReport
from coco_elements.runtime.admin.records import RecordWriter
from coco_elements.runtime.chains import replica_share
from coco_elements.runtime.chains.chain import Chain
from coco_elements.runtime.chains.hop import Hop
from coco_elements.runtime.chains.port_reader import PortReader
from coco_elements.runtime.context import EngineContext, EngineOptions
from coco_elements.runtime.links.channel_inbox import LaneEntry
from coco_elements.runtime.links.framing import Kind, Lane
from coco_elements.runtime.links.receiver import Listener
from coco_elements.runtime.overload import OverloadPredictor
from coco_elements.runtime.poller import READ
from coco_elements.runtime.throttle import Throttle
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
    """Carries out a plan on one thread.

    Other threads use only `call`, `stop`, `needed_at` and `overloads`.
    """

    def __init__(
        self,
        name: str,
        token: str,
        address: str,
        links: socket.socket,
        records: RecordWriter,
        options: EngineOptions,
    ) -> None:
        self.context = EngineContext(name, address, token, options)
        self._throttle = Throttle(options.capacity)
        self.records = records
        self.overloads = OverloadPredictor()
        self.plan: CorePlan | None = None
        self.needed_at = -math.inf  # when the operator last sent a request
        self._pods_digest: str | None = None
        self._serve_until = 0.0
        self._listener = Listener(links, token, self.context, self)
        self._chains: dict[str, Chain] = {}
        self._in_handover: list[Chain] = []
        self._timed_readers: list[PortReader] = []
        self._sharing_hops: list[Hop] = []
        self._incarnation = secrets.token_hex(8)
        self._started = self._housekeeping_at = self._rates_sent_at = time.monotonic()
        self._stop_at: tuple[float, float] | None = None
        self._calls: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()
        self._wakeup_fd = os.eventfd(0, os.EFD_NONBLOCK)
        self.context.poller.watch(self._wakeup_fd, READ, self._run_calls)

    def call(self, function: Callable[[], T], seconds: float = 10) -> T:
        """Runs a function on the engine's thread, between two batches, and returns its result."""
        future: Future[T] = Future()
        self._calls.put((function, future))
        os.eventfd_write(self._wakeup_fd, 1)
        return future.result(seconds)

    def stop(self, linger: float = 0, handover: float = 0, drain: float = 3) -> None:
        """Makes `run` receive for `linger` more seconds, then drain its queues and return.

        While the operator is still handing its chains over, it goes on serving for up to `handover`
        seconds. Draining takes `drain` seconds at most.
        """
        if self._stop_at is None:
            now = time.monotonic()
            self._serve_until = now + handover
            self._stop_at = now + linger, now + linger + drain
            os.eventfd_write(self._wakeup_fd, 1)

    def stop_receiving(self) -> None:
        self.context.receiving = False

    def run(self) -> None:
        """Processes packets until `stop` takes effect."""
        context, pause = self.context, 0.0
        while True:
            context.poller.handle(self._wait(pause))
            now, pause = time.monotonic(), _HOUSEKEEPING_SECONDS
            for reader in self._timed_readers:
                pause = min(pause, reader.tick(now) or pause)
            if busy := self._listener.deliver(now):
                context.fast_path.note_traffic(now)
            busy |= context.scheduler.run(now)
            # A handover holds packets and then works them off, which is no overload.
            if context.scheduler.behind and not self._in_handover:
                self.overloads.observe(now, context.scheduler.waiting)
            else:
                self.overloads.reset()
            if context.holding_hops:
                for hop in list(context.holding_hops):
                    hop.check_hold_queue(now)
                pause = min(pause, _RETRY_SECONDS)
            if self._sharing_hops:
                pause = min(pause, self._send_replica_rates(now))
            if self._in_handover:
                busy |= self._advance_handovers()
            for link in context.links.values():
                busy |= link.flush(now)
                if not link.connected:
                    pause = min(pause, _RETRY_SECONDS)
            if now - self._housekeeping_at >= _HOUSEKEEPING_SECONDS:
                self._do_housekeeping(now)
            if self._stop_at and self._may_stop(now, *self._stop_at):
                break
            if busy:
                pause = 0
            elif self._in_handover or self._stop_at or self._listener.waiting:
                pause = min(pause, _RETRY_SECONDS)
        self._close()

    def apply(
        self,
        plan: CorePlan,
        elements: Mapping[ElementPlan, Built],
        pods: Mapping[str, PodTable],
        pods_digest: str | None,
    ) -> None:
        """Switches to a new plan, whose elements and tables of pods have been built already."""
        now, context = time.monotonic(), self.context
        context.elements = dict(elements)
        wanted = {chain.name for chain in plan.chains}
        for name, chain in self._chains.items():
            if name not in wanted and chain.active:
                chain.leave(now)
        for chain_plan in plan.chains:
            chain = self._chain(chain_plan.name)
            chain.set_pods(pods.get(chain.name, NO_PODS))
            chain.apply_plan(chain_plan, now)
        # The records of the flows that have just ended still got the names of their pods.
        self.records.pod_names = {chain: table.names for chain, table in pods.items()}
        self._pods_digest = pods_digest
        routes = [route for chain in plan.chains for route in chain.routes]
        context.update_links(
            {core for r in routes for core in r.cores} - {context.name}, plan.peers
        )
        gather = (chain.coalesce_microseconds for chain in plan.chains)
        context.fast_path.let_gather(min(gather, default=0) / 1e6)
        self.plan = plan
        self._refresh_work_lists()

    def report(self) -> CoreReport:
        self._collect_links()
        fast_path = self.context.fast_path
        return CoreReport(
            features=tuple(sorted(features.ADDED)),
            core=self.context.name,
            incarnation=self._incarnation,
            uptime=time.monotonic() - self._started,
            cpus=tuple(sorted(os.sched_getaffinity(0))),
            cpu_seconds=self._throttle.cpu_seconds - fast_path.polling_seconds,
            polling_seconds=fast_path.polling_seconds,
            scheduler_seconds=self.context.scheduler.cpu_seconds,
            idle_seconds=self._throttle.idle_seconds + fast_path.idle_seconds,
            capacity=self._throttle.capacity,
            plan=self.plan.digest if self.plan else None,
            configs=tuple(sorted({element.config for element in self.context.elements})),
            pods=self._pods_digest,
            links={peer: link.connected for peer, link in self.context.links.items()},
            chains={name: chain.report() for name, chain in self._chains.items()},
            kernels_compiled=jit.compiled_count(),
            records_lost=self.records.lost,
            overloads=self.overloads.count,
            overload=self.overloads.latest(time.monotonic()),
        )

    def admit(self, lane: Lane, batch: Batch, waited: float) -> bool:
        """Passes a batch from a link to its chain. Returns False if the batch must wait."""
        return self._chain(lane.chain).admit(lane, batch, waited)

    def entry_of(self, lane: Lane) -> LaneEntry | None:
        return self._chains[lane.chain].entry_of(lane) if lane.chain in self._chains else None

    def handle_message(self, peer: str, kind: Kind, lane: Lane, body: bytearray) -> None:
        """Passes any other message from a link to its chain."""
        self._chain(lane.chain).handle_message(peer, kind, lane, body)

    def _wait(self, seconds: float) -> list[tuple[int, int]]:
        """Waits for sockets. An engine that keeps up serves its ports in the meantime."""
        context, throttle = self.context, self._throttle
        if throttle.capacity < 1:
            throttle.enforce_capacity()
        asleep_since, idle = time.monotonic(), context.fast_path.idle_seconds
        if context.receiving and not context.scheduler.behind:
            ready = context.fast_path.wait(seconds, one_round=throttle.capacity < 1)
            if slept := context.fast_path.idle_seconds - idle:
                throttle.note_wakeup(asleep_since + slept)
            return ready
        context.fast_path.hand_back()
        ready = context.poller.wait(0 if context.scheduler.behind else seconds)
        if seconds:
            throttle.record_sleep(asleep_since, time.monotonic())
        return ready

    def _collect_links(self) -> None:
        for inbox in self._listener.channels:
            inbox.collect()
        for outbox in self.context.channels:
            outbox.collect()

    def _chain(self, name: str) -> Chain:
        if name not in self._chains:
            self._chains[name] = Chain(name, self.context)
        return self._chains[name]

    def _refresh_work_lists(self) -> None:
        """Rebuilds the lists that the loop goes through, after a plan or a handover changed."""
        chains = self._chains.values()
        self._in_handover = [chain for chain in chains if chain.handover]
        readers = [reader for chain in chains for reader in chain.readers.values()]
        self._timed_readers = [reader for reader in readers if reader.port.fileno() is None]
        self._sharing_hops = [
            hop for chain in chains if chain.active for hop in chain.active.sharing_hops
        ]
        for inbox in self._listener.channels:
            inbox.reconnect()
        # Each stage served here can fill a buffer before it and one after it.
        served = sum(len(pipeline.owned) for chain in chains for pipeline in chain.pipelines)
        self.context.limits.share_among(2 * served)

    def _send_replica_rates(self, now: float) -> float:
        """Tells other replicas this one's traffic rate, if due. Returns the seconds until next."""
        if now - self._rates_sent_at >= replica_share.PERIOD:
            self._rates_sent_at = now
            for hop in self._sharing_hops:
                rate = repr(hop.replica_share.close_period(now)).encode()
                for peer in hop.outboxes:
                    self.context.link(peer).notify(Kind.DEMAND, hop.lane, rate)
        return self._rates_sent_at + replica_share.PERIOD - now

    def _advance_handovers(self) -> bool:
        moved = [chain.advance(time.monotonic()) for chain in self._in_handover]
        if any(moved):
            self._refresh_work_lists()
        return any(moved)

    def _run_calls(self, _: int) -> None:
        os.eventfd_read(self._wakeup_fd)
        while not self._calls.empty():
            function, future = self._calls.get()
            try:
                future.set_result(function())
            except Exception as error:
                future.set_exception(error)

    def _do_housekeeping(self, now: float) -> None:
        """Expires idle flows and the counters of removed chains, and reopens broken ports."""
        self._housekeeping_at = now
        self._collect_links()  # A ring's counters wrap around after some minutes.
        for element in self.context.elements.values():
            if isinstance(element, Element) and element.flows:
                for name, flows in element.flows.take_idle(now).items():
                    retire(element, name, flows)
        for name, chain in list(self._chains.items()):
            chain.hot_buckets.decay()
            for reader in chain.readers.values():
                reader.port.expire(now)
            if not chain.active and now - chain.idle_since > _KEEP_COUNTERS_SECONDS:
                del self._chains[name]
            elif chain.has_broken_ports:
                chain.open_ports()
                self._refresh_work_lists()

    def _may_stop(self, now: float, earliest: float, latest: float) -> bool:
        """Says whether the loop may end. It stops the ports first, and waits for the queues."""
        if now < earliest:
            return False
        needed = now < min(self._serve_until, self.needed_at + _OPERATOR_SECONDS)
        if needed and self.context.receiving and self.plan and self.plan.chains:
            self._stop_at = now, now + latest - earliest
            return False
        self.stop_receiving()
        self._collect_links()
        queued = self._listener.waiting or any(chain.queued for chain in self._chains.values())
        return not queued or now >= latest

    def _close(self) -> None:
        for chain in self._chains.values():
            chain.leave(time.monotonic())
        self.context.update_links(set(), {})
        self._listener.close()
        self.context.poller.close()
