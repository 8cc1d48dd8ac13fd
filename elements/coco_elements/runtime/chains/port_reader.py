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
from coco_elements.ports.sockets.socket_port import SocketPort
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
from coco_elements.runtime.poller import EDGES, WRITE
from coco_elements.runtime.scheduler import Task
from coco_elements.sdk.headers import Parser


def port_key(plan: PortPlan) -> Hashable:
    """Returns a key that is equal for two plans if one open port can serve both."""
    if isinstance(plan, UdpPlan):
        return plan.kind, plan.listen_port
    if isinstance(plan, InterfacePlan):
        return plan.kind, plan.name
    return plan.kind if isinstance(plan, GeneratorPlan) else plan


class PortReader:
    """An open port, and the scheduler job that reads it."""

    def __init__(
        self,
        chain: str,
        plan: PortPlan,
        task: Task,
        parser: Parser,
        hot_buckets: HotBuckets,
        context: EngineContext,
    ) -> None:
        """Raises OSError when the port cannot be opened."""
        self.task = task
        self.last_run = 0
        self.first_hop: Hop | None = None
        self._hot_buckets, self._context = hot_buckets, context
        self._dropped = 0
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
        self.port.wake = self._wake
        if (fd := self.port.fileno()) is not None:
            context.poller.watch(fd, EDGES, self._on_event)

    @property
    def path(self) -> object:
        return self.first_hop.path if self.first_hop else None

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
        batch = self.port.receive()
        if self.port.readable:
            self.count_overflow()
        else:
            self._context.scheduler.waiting.discard(self)
        if batch and self.first_hop:
            batch.weight = 1 + self._dropped / len(batch)
            self._dropped = 0
            task = self.task
            task.packets += len(batch)
            task.bytes += batch.size
            task.offered_packets += len(batch) * batch.weight
            task.offered_bytes += batch.size * batch.weight
            self._hot_buckets.add(batch)
            if isinstance(self.port, SocketPort):
                self._context.coalescer.record_read(
                    len(batch), batch.size, self.port.socket.receive_buffer_size
                )
            self.first_hop.push(batch)
        # A socket is emptied first, since the kernel keeps far less than a buffer does.
        return self.first_hop if self.port.fileno() is None else None

    def count_overflow(self) -> None:
        """Counts the packets lost to overload. The next batch's weight will include them."""
        count = self.port.overflow()
        self.task.counters.drop_on_arrival("overload", count)
        self._dropped += count

    def close(self) -> None:
        self.count_overflow()
        self._context.scheduler.waiting.discard(self)
        if (fd := self.port.fileno()) is not None:
            self._context.poller.forget(fd)
        self.port.close()

    def _on_event(self, events: int) -> None:
        if events & WRITE:
            self.port.resume()
        if events & ~WRITE:
            self._wake()

    def _wake(self) -> None:
        self.port.readable = True
        self._context.scheduler.waiting.add(self)
