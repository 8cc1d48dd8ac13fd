"""Opens a port, and feeds the frames that it receives into the chain.

A port is not read while the chain's first buffer is full. This is the only place where overload
loses packets: they overflow the socket's buffer, and are counted here.
"""

from collections.abc import Hashable
from typing import Any

from coco_elements.ports.base import Port
from coco_elements.ports.generator import GeneratorPort
from coco_elements.ports.interface import InterfacePort
from coco_elements.ports.nsh import NshPort
from coco_elements.ports.pcap import PcapPort
from coco_elements.ports.pods.port import PodsPort
from coco_elements.ports.vxlan import VxlanPort
from coco_elements.protocol.plan import (
    GeneratorPlan,
    InterfacePlan,
    NshPlan,
    PodsPlan,
    PortPlan,
    UdpPlan,
    VxlanPlan,
)
from coco_elements.runtime.chains.hop import Hop
from coco_elements.runtime.chains.hot_buckets import HotBuckets
from coco_elements.runtime.context import EngineContext
from coco_elements.runtime.fast_path.source import FastSource
from coco_elements.runtime.poller import EDGES, READ, WRITE
from coco_elements.runtime.scheduler import Task
from coco_elements.sdk.headers import Parser


def port_key(plan: PortPlan) -> Hashable:
    """Returns a key that is equal for two plans if one open port can serve both."""
    if isinstance(plan, UdpPlan):
        return plan.kind, plan.listen_port
    if isinstance(plan, InterfacePlan):
        return plan.kind, plan.name, plan.xdp
    return plan.kind if isinstance(plan, GeneratorPlan) else plan


class PortReader:
    """An open port, and the scheduler job that reads it."""

    def __init__(
        self,
        stage_name: tuple[str, str],
        plan: PortPlan,
        task: Task,
        parser: Parser,
        hot_buckets: HotBuckets,
        context: EngineContext,
    ) -> None:
        """Raises OSError when the port cannot be opened."""
        self.task, self.stage_name, chain = task, stage_name, stage_name[0]
        self.last_run = 0
        self.first_hop: Hop | None = None
        self._hot_buckets, self._context = hot_buckets, context
        self._source = FastSource(chain, task, hot_buckets.count_step, context.fast_path.progress)
        self.port: Port[Any]
        if isinstance(plan, VxlanPlan):
            self.port = VxlanPort(chain, plan, task.counters, parser, context.address)
        elif isinstance(plan, NshPlan):
            self.port = NshPort(chain, plan, task.counters, parser, context.address)
        elif isinstance(plan, PodsPlan):
            self.port = PodsPort(chain, plan, task.counters, parser, context.address)
        elif isinstance(plan, InterfacePlan):
            self.port = InterfacePort(chain, plan, task.counters, parser)
        elif isinstance(plan, GeneratorPlan):
            self.port = GeneratorPort(chain, plan, task.counters, parser)
        else:
            self.port = PcapPort(chain, plan, task.counters, parser)
        self.port.wake, self.port.on_congestion = self._wake, self._watch_sockets
        self._watch_sockets()

    def connect(self, first_hop: Hop) -> None:
        """Sets the hop that the port feeds. Call it whenever the port has been configured."""
        self.first_hop, fast_path = first_hop, self._context.fast_path
        self._source.connect(self.port.receive_step, first_hop, self.port.backward)
        if (fd := self.port.fileno()) is not None:
            if self._source.entry:
                fast_path.watch(fd, self._source, self._wake)
            else:
                fast_path.forget(fd)

    @property
    def path(self) -> object:
        return self.first_hop.path if self.first_hop else None

    @property
    def fill(self) -> float:
        return self.port.fill

    def tick(self, now: float) -> float | None:
        """Lets a port without a socket become readable. Returns the seconds to the next tick."""
        if not self._context.receiving:
            return None
        delay = self.port.tick(now)
        if self.port.readable:
            self._context.scheduler.waiting.add(self)
        return delay

    def runnable(self) -> bool:
        return self._context.receiving and self.first_hop is not None and not self.first_hop.full()

    def run(self) -> Hop | None:
        """Reads one batch into the chain's first hop."""
        port, hop = self.port, self.first_hop
        assert hop
        if isinstance(port, GeneratorPort) and self._may_take_fast_path(hop):
            with port.burst():
                # The scheduler will charge this task for its whole turn.
                self.task.cpu_seconds -= self._context.fast_path.drain(self._source)
            batch = None
        else:
            batch = port.receive()
        if port.readable:
            self._count_overflow()
        else:
            self._context.scheduler.waiting.discard(self)
        if batch:
            status = self._source.status
            batch.weight, status["shed"] = 1 + int(status["shed"]) / batch.wire_packets, 0
            self.task.count(batch)
            self.task.count_offered(batch)
            self._hot_buckets.count_step.run(batch)
            # A socket is emptied first, since the kernel keeps far less than a buffer does.
            if port.readable and port.fileno() is not None:
                hop.push(batch)
            else:
                hop.forward(batch, self.task)
        return hop if port.fileno() is None else None

    def collect(self) -> None:
        """Brings the port's counters up to date."""
        self._count_overflow()
        self.task.counters.received += self._source.collect()
        self.port.count_refused()

    def close(self) -> None:
        self.collect()
        for fd in {self.port.fileno(), self.port.send_fileno()}:
            if fd is not None:
                self._context.fast_path.forget(fd)
                self._context.poller.forget(fd)
        self._context.scheduler.waiting.discard(self)
        self.port.close()

    def _may_take_fast_path(self, hop: Hop) -> bool:
        """Its batches are small, to stay in the cache. Python would spend too long on each."""
        contended = self._context.scheduler.is_contended(self.path)
        return bool(self._source.entry) and hop.is_open_to_the_end and not contended

    def _count_overflow(self) -> None:
        """Counts the packets lost to overload. The next batch's weight will include them."""
        count = self.port.overflow()
        self.task.counters.drop_on_arrival("overload", count)
        self._source.status["shed"] += count

    def _watch_sockets(self) -> None:
        """Awaits room to send only while frames are unsent, or each send would wake the loop."""
        poller, fd, send_fd = self._context.poller, self.port.fileno(), self.port.send_fileno()
        if fd is None or send_fd is None:
            return
        room = WRITE if self.port.unsent else 0
        poller.watch(fd, EDGES | READ | (room if send_fd == fd else 0), self._on_event)
        if send_fd != fd:
            poller.watch(send_fd, EDGES | room, self._on_event)

    def _on_event(self, events: int) -> None:
        if events & WRITE:
            self.port.resume()
        if events & ~WRITE:
            self._wake()

    def _wake(self) -> None:
        self.port.readable = True
        self._context.scheduler.waiting.add(self)
