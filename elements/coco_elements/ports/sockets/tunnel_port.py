"""The base class of ports that exchange encapsulated frames with one peer over UDP."""

import contextlib
import socket
import struct
from abc import abstractmethod
from typing import NamedTuple, TypeVar

import numpy as np

from coco_elements.ports.base import StageCounters
from coco_elements.ports.sockets.datagram_socket import DatagramSocket, sender_offset
from coco_elements.ports.sockets.dns_resolver import DnsResolver
from coco_elements.ports.sockets.messages import NAME_SIZE, address_field
from coco_elements.ports.sockets.socket_port import SocketPort
from coco_elements.ports.sockets.source_filter import source_filter
from coco_elements.ports.sockets.transmit import Settings
from coco_elements.protocol.plan import NshPlan, VxlanPlan
from coco_elements.sdk import Bytes, Packets, kernel
from coco_elements.sdk.headers import Parser
from coco_elements.sdk.octets import copy
from coco_elements.sdk.steps import Step, unpack

T = TypeVar("T", bound=VxlanPlan | NshPlan)


class _Peer(NamedTuple):
    address: Bytes  # a part of the struct sockaddr that the port sends to
    senders: Bytes
    at: int  # where the address lies in a sender
    settings: Settings


@kernel
def _learn_peer(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    address, senders, at, settings = unpack(state, _Peer)
    copy(address, 0, senders, sender_offset(packets[len(packets) - 1]) + at, len(address))
    settings[0]["ready"] = True
    return 0


class TunnelPort(SocketPort[T, DatagramSocket]):
    """Sends to the plan's `remote`, or without one to the last address that it received from."""

    def __init__(
        self, chain: str, plan: T, counters: StageCounters, parser: Parser, host: str
    ) -> None:
        super().__init__(chain, plan, counters, parser, DatagramSocket(host, plan.listen_port))
        self._resolver: DnsResolver | None = None
        self._peer = np.zeros(NAME_SIZE, np.uint8)
        self._at, size = address_field(self.socket.family)
        self._peer_address = self._peer[self._at :][:size]
        self.send_step.group_datagrams()
        self.configure(plan, [])

    @abstractmethod
    def _set_up_tunnel(self, peer: Bytes) -> Step:
        """Gives `send_step` its tunnels to a struct sockaddr. Returns the step that unwraps."""

    def configure(self, plan: T, buckets: list[int]) -> None:
        self.plan, settings, opened = plan, self.send_step.settings, self.socket
        if plan.remote != (self._resolver.name if self._resolver else None):
            if self._resolver:
                self._resolver.close()
            self._resolver = DnsResolver(plan.remote, opened.family) if plan.remote else None
            settings["ready"] = False
        self._peer[:4] = list(
            struct.pack("=H", opened.family) + struct.pack("!H", plan.remote_port)
        )
        settings["mtu"] = plan.mtu
        self._accept.set_mtu(plan.mtu)
        steps = [self._set_up_tunnel(self._peer)]
        if plan.allowed_sources is not None:
            steps.insert(0, source_filter(plan.allowed_sources, opened))
        if not self._resolver:
            peer = _Peer(self._peer_address, opened.senders, self._at, settings)
            steps.append(Step(_learn_peer, peer))
        self.set_receive_steps(steps)
        self._follow_remote()

    def warning(self) -> str | None:
        return self._resolver.error if self._resolver else None

    def expire(self, now: float) -> None:
        self._follow_remote()

    def resume(self) -> None:
        if self._unsent is not None and not self._has_peer():
            self.counters.drops["no_remote"] += self._unsent.wire_packets
            self.send_step.settings["sent_segments"] = 0
            self._set_unsent(None)
        super().resume()

    def export(self) -> bytes:
        if self._resolver or not self._has_peer():
            return b""
        return socket.inet_ntop(self.socket.family, self._peer_address.tobytes()).encode()

    def adopt(self, state: bytes) -> None:
        if not self._resolver and not self._has_peer():
            with contextlib.suppress(OSError, ValueError):
                self._set_peer(state.decode())

    def close(self) -> None:
        if self._resolver:
            self._resolver.close()
        super().close()

    def _has_peer(self) -> bool:
        if not self.send_step.settings[0]["ready"]:
            self._follow_remote()
        return bool(self.send_step.settings[0]["ready"])

    def _follow_remote(self) -> None:
        if self._resolver and (address := self._resolver.address):
            self._set_peer(address.partition("%")[0])

    def _set_peer(self, address: str) -> None:
        self._peer_address[:] = list(socket.inet_pton(self.socket.family, address))
        self.send_step.settings["ready"] = True
