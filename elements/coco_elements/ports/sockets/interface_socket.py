"""What both ways of receiving from an interface have in common, including how frames are sent.

Frames are sent through a packet socket of their own, which has PACKET_VNET_HDR. With that option,
Linux would discard each received frame whose offloads the header cannot describe.
"""

import fcntl
import socket
import struct
from abc import ABC, abstractmethod

from coco_elements.ports.sockets.socket_port import open_socket
from coco_elements.sdk.steps import Step

SIOCGIFMTU, MTU_FIELD = 0x8921, 16  # The field is that of a struct ifreq.
SOL_PACKET = 263
_ADD_MEMBERSHIP, _VNET_HDR, _PROMISCUOUS = 1, 15, 1


class InterfaceSocket(ABC):
    """Receives all frames of an interface, and sends frames that follow a virtio header."""

    mode: str  # as a chain's status shows it
    read_step: Step

    def __init__(self, name: str) -> None:
        self.name = name
        try:
            self.index = socket.if_nametoindex(name)
            self._sender = open_socket(socket.AF_PACKET, socket.SOCK_RAW)
        except PermissionError:
            raise OSError(f"the interface {name} needs the capability NET_RAW") from None
        except OSError:
            raise OSError(f"there is no interface {name} here") from None
        try:
            membership = struct.pack("iHH8x", self.index, _PROMISCUOUS, 0)
            self._sender.setsockopt(SOL_PACKET, _ADD_MEMBERSHIP, membership)
            self._sender.setsockopt(SOL_PACKET, _VNET_HDR, 1)
            self._open_receiver()
        except OSError:
            self._sender.close()
            raise

    @abstractmethod
    def _open_receiver(self) -> None:
        """Sets `read_step`. If it raises OSError, it leaves nothing open."""

    @abstractmethod
    def fileno(self) -> int: ...

    @abstractmethod
    def listen(self, wanted: bool) -> None:
        """Starts or stops receiving. Frames can be sent either way."""

    @abstractmethod
    def dropped(self) -> int:
        """How many frames the kernel has dropped since the last call."""

    def send_fileno(self) -> int:
        return self._sender.fileno()

    def is_stale(self) -> bool:
        """Says whether the interface has changed so that it must be opened again."""
        try:
            return socket.if_nametoindex(self.name) != self.index
        except OSError:
            return True

    def mtu(self) -> int:
        """The interface's own MTU, or 0 if the interface has gone."""
        try:
            answer = fcntl.ioctl(self._sender, SIOCGIFMTU, struct.pack("40s", self.name.encode()))
        except OSError:
            return 0
        return int(struct.unpack_from("i", answer, MTU_FIELD)[0])

    def close(self) -> None:
        self._sender.close()
