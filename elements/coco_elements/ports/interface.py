"""A port for all frames of a network interface. Its packet sockets need CAP_NET_RAW."""

import socket
import struct
from typing import NamedTuple

import numpy as np

from coco_elements.ports.base import StageCounters
from coco_elements.ports.sockets import libc
from coco_elements.ports.sockets.interface_socket import MTU_FIELD, SIOCGIFMTU, InterfaceSocket
from coco_elements.ports.sockets.messages import NAME_SIZE
from coco_elements.ports.sockets.packet_socket import PacketSocket
from coco_elements.ports.sockets.segmentation import ETHERNET_HEADER, VIRTIO_HEADER
from coco_elements.ports.sockets.socket_port import SocketPort
from coco_elements.ports.sockets.transmit import Settings, Tunnels
from coco_elements.ports.sockets.xdp_socket import XdpSocket, XdpUnavailable
from coco_elements.protocol.plan import InterfacePlan
from coco_elements.sdk import Bytes, Packets, kernel
from coco_elements.sdk.headers import Parser
from coco_elements.sdk.octets import get_native32
from coco_elements.sdk.steps import Scratch, Step, unpack

_MACS = 12


class _Interface(NamedTuple):
    fd: int
    request: Bytes  # a struct ifreq with its name
    settings: Settings


@kernel
def _check_length(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    verdicts, dropped = unpack(scratch, Scratch).verdicts, 0
    for i in range(len(packets)):
        verdicts[i] = packets[i]["length"] < _MACS
        dropped += verdicts[i]
    return dropped


@kernel
def _choose_gso(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Linux does not check that segments fit the interface, so they could be lost uncounted."""
    fd, request, settings = unpack(state, _Interface)
    longest = 0
    for i in range(len(packets)):
        longest = max(longest, packets[i]["length"])
    if longest - ETHERNET_HEADER > settings[0]["mtu"]:
        found = libc.ioctl(fd, SIOCGIFMTU, libc.address_of(request)) == 0
        settings[0]["gso"] = found and settings[0]["mtu"] <= get_native32(request, MTU_FIELD)
    return 0


def _open(plan: InterfacePlan) -> tuple[InterfaceSocket, str | None]:
    """Returns the socket, and why it is not of the kind that the plan asks for."""
    try:
        return (XdpSocket if plan.xdp else PacketSocket)(plan.name), None
    except XdpUnavailable as error:
        return PacketSocket(plan.name), f"XDP is not in use, because {error}"


class InterfacePort(SocketPort[InterfacePlan, InterfaceSocket]):
    """Receives and sends plain Ethernet frames."""

    def __init__(
        self, chain: str, plan: InterfacePlan, counters: StageCounters, parser: Parser
    ) -> None:
        opened, self.io_message = _open(plan)
        super().__init__(chain, plan, counters, parser, opened)
        self.io_mode = opened.mode
        self.set_receive_steps([Step(_check_length, reasons=["too_big"])])
        settings = self.send_step.settings
        name = struct.pack("=HHi", socket.AF_PACKET, 0, self.socket.index).ljust(NAME_SIZE, b"\0")
        request = np.array(list(struct.pack("40s", plan.name.encode())), np.uint8)
        self.send_step.set_tunnels(
            Tunnels.to_one(np.array(list(name), np.uint8), [bytes(VIRTIO_HEADER)]),
            Step(_choose_gso, _Interface(self.send_fileno(), request, settings)),
        )
        settings["ready"] = True
        self._follow_mtu()

    def configure(self, plan: InterfacePlan, buckets: list[int]) -> None:
        """Listens only on the core that owns the port, or every frame would arrive twice."""
        self.plan = plan
        self._follow_mtu()
        self.socket.listen(bool(buckets))

    def expire(self, now: float) -> None:
        self._follow_mtu()

    def is_stale(self) -> bool:
        return self.socket.is_stale()

    def _follow_mtu(self) -> None:
        own = self.socket.mtu() or self.plan.mtu
        self._accept.set_mtu(own)
        self.send_step.settings["mtu"] = own if self.plan.follows_mtu else self.plan.mtu
