"""The base class of ports that exchange encapsulated frames with one peer over UDP."""

import contextlib
import socket
from abc import abstractmethod
from typing import TypeVar

from coco_elements.ports.base import StageCounters
from coco_elements.ports.sockets.batch_io import Datagrams, DatagramSocket
from coco_elements.ports.sockets.dns_resolver import DnsResolver
from coco_elements.ports.sockets.socket_port import SocketPort
from coco_elements.ports.sockets.source_filter import SourceFilter
from coco_elements.protocol.plan import NshPlan, VxlanPlan
from coco_elements.sdk import Batch, Bytes, Int64s, Packets
from coco_elements.sdk.headers import Parser

T = TypeVar("T", bound=VxlanPlan | NshPlan)


class TunnelPort(SocketPort[T, DatagramSocket]):
    """Sends to the plan's `remote`, or without one to the last address that it received from."""

    def __init__(
        self, chain: str, plan: T, counters: StageCounters, parser: Parser, host: str
    ) -> None:
        super().__init__(chain, plan, counters, parser, DatagramSocket(host, plan.listen_port))
        self._resolver: DnsResolver | None = None
        self._last_sender: str | None = None
        self.configure(plan, [])

    @abstractmethod
    def unwrap(
        self, received: Datagrams, data: Bytes, packets: Packets, counted: int
    ) -> tuple[int, int]:
        """Copies the inner frames into a batch. Returns how many, and the last one's slot.

        It counts invalid datagrams as drops. `counted` of them were emptied by the source filter,
        and have been counted already.
        """

    def configure(self, plan: T, buckets: list[int]) -> None:
        self.plan = plan
        allowed = plan.allowed_sources
        self._source_filter = None if allowed is None else SourceFilter(allowed, self.socket.family)
        if plan.remote != (self._resolver.name if self._resolver else None):
            if self._resolver:
                self._resolver.close()
            self._resolver = DnsResolver(plan.remote, self.socket.family) if plan.remote else None

    def warning(self) -> str | None:
        return self._resolver.error if self._resolver else None

    def extract_frames(self, received: Datagrams, data: Bytes, packets: Packets) -> int:
        sources = self._source_filter
        rejected = sources.reject(self.socket.senders, received.lengths) if sources else 0
        self.counters.drop_on_arrival("wrong_source", rejected)
        count, last = self.unwrap(received, data, packets, rejected)
        if count and not self._resolver:
            self._last_sender = self.socket.sender(last)
        return count

    def send(self, batch: Batch) -> None:
        remote = self._resolver.address if self._resolver else self._last_sender
        if remote is None:
            self.counters.drops["no_remote"] += len(batch)
        else:
            self._to = remote, self.plan.remote_port
            super().send(batch)

    def transmit(self, data: Bytes, starts: Int64s) -> int:
        return self.socket.send(data, starts, self._to)

    def export(self) -> bytes:
        return (self._last_sender or "").encode()

    def adopt(self, state: bytes) -> None:
        with contextlib.suppress(OSError, ValueError):
            socket.inet_pton(self.socket.family, state.decode())
            self._last_sender = self._last_sender or state.decode()

    def close(self) -> None:
        if self._resolver:
            self._resolver.close()
        super().close()
