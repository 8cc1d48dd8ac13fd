"""A port that exchanges wrapped frames with one peer, through an ordinary UDP socket."""

import contextlib
import socket
from abc import abstractmethod
from typing import TypeVar

from coco_elements.ports.base import Tally
from coco_elements.ports.sockets.batch_io import DatagramSocket
from coco_elements.ports.sockets.dns_resolver import Resolver
from coco_elements.ports.sockets.socket_port import SocketPort
from coco_elements.ports.sockets.source_filter import Sources
from coco_elements.protocol.plan import NshPlan, VxlanPlan
from coco_elements.sdk import Batch, Bytes, Int32s, Int64s, Packets
from coco_elements.sdk.headers import Parser

T = TypeVar("T", bound=VxlanPlan | NshPlan)


class TunnelPort(SocketPort[T, DatagramSocket]):
    def __init__(self, chain: str, plan: T, tally: Tally, parser: Parser, host: str) -> None:
        super().__init__(chain, plan, tally, parser, DatagramSocket(host, plan.listen_port))
        self._resolver: Resolver | None = None
        self._last_sender: str | None = None
        self.configure(plan, [])

    @abstractmethod
    def unwrap(
        self, space: Bytes, lengths: Int32s, data: Bytes, packets: Packets, counted: int
    ) -> tuple[int, int]:
        """Returns how many frames it took, and the last one's slot.

        It counts what it refuses, but for so many empty datagrams that are `counted` already.
        """

    def configure(self, plan: T, buckets: list[int]) -> None:
        self.plan = plan
        allowed = plan.allowed_sources
        self._sources = None if allowed is None else Sources(allowed, self.socket.family)
        if plan.remote != (self._resolver.name if self._resolver else None):
            if self._resolver:
                self._resolver.close()
            self._resolver = Resolver(plan.remote, self.socket.family) if plan.remote else None

    def warning(self) -> str | None:
        return self._resolver.error if self._resolver else None

    def take(self, space: Bytes, lengths: Int32s, data: Bytes, packets: Packets) -> int:
        sources = self._sources
        strangers = sources.empty_strangers(self.socket.senders, lengths) if sources else 0
        self.tally.refuse("wrong_source", strangers)
        count, last = self.unwrap(space, lengths, data, packets, strangers)
        if count and not self._resolver:
            self._last_sender = self.socket.sender(last)
        return count

    def send(self, batch: Batch) -> None:
        remote = self._resolver.address if self._resolver else self._last_sender
        if remote is None:
            self.tally.drops["no_remote"] += len(batch)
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
