"""A UDP socket that receives many datagrams in one system call."""

import socket
import struct
import time
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from coco_elements.ports.base import BATCH, DRAINED, FILLING, MORE, READ_BYTES, SLOT, read_buffers
from coco_elements.ports.sockets import libc
from coco_elements.ports.sockets.messages import MESSAGE, NAME_SIZE, VECTOR, Messages, Vectors
from coco_elements.ports.sockets.socket_port import open_socket
from coco_elements.sdk import Bytes, Int32s, Packets, inline, kernel, wide
from coco_elements.sdk.batch import describe
from coco_elements.sdk.steps import Scratch, Step, unpack

_SO_MEMINFO, _IP_MTU_DISCOVER = 55, 10
_SOL_SOCKET, _REALTIME = int(socket.SOL_SOCKET), time.CLOCK_REALTIME
# The items of `_Reader.numbers`. The first two are those that SO_MEMINFO gives.
_BUFFERED, _BUFFER_SIZE, _OPTION_SIZE, _WANTED = range(4)


class _Slots(NamedTuple):
    """The arguments of recvmmsg. Each datagram has a slot of its own in the read buffer."""

    messages: Messages
    vectors: Vectors
    senders: Bytes  # a struct sockaddr for each slot


class _Reader(NamedTuple):
    fd: int
    slots: _Slots
    numbers: Int32s


@cache
def _slots() -> _Slots:
    """One thread does all of an engine's I/O, so its sockets share these."""
    numbers, senders = np.arange(BATCH), np.zeros(BATCH * NAME_SIZE, np.uint8)
    messages, vectors = np.zeros(BATCH, MESSAGE), np.zeros(BATCH, VECTOR)
    vectors["base"], vectors["size"] = read_buffers().data.ctypes.data + numbers * SLOT, SLOT
    messages["vector"], messages["vectors"] = vectors.ctypes.data + numbers * VECTOR.itemsize, 1
    messages["name"], messages["name_size"] = senders.ctypes.data + numbers * NAME_SIZE, NAME_SIZE
    return _Slots(messages, vectors, senders)


@inline
def sender_offset(packet: Any) -> int:
    """Returns where the sender of a packet that was just read lies in `DatagramSocket.senders`."""
    return wide(packet["offset"]) // SLOT * NAME_SIZE


@inline
def _is_filling(fd: int, numbers: Int32s) -> bool:
    numbers[_OPTION_SIZE], option = 8, libc.address_of(numbers)
    libc.getsockopt(fd, _SOL_SOCKET, _SO_MEMINFO, option, option + 4 * _OPTION_SIZE)
    return bool(2 * numbers[_BUFFERED] > numbers[_BUFFER_SIZE])


@kernel
def _read(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Gives each datagram that is waiting a record, and returns how many there are."""
    (fd, slots, numbers), batch = unpack(state, _Reader), unpack(scratch, Scratch).batch[0]
    wanted = numbers[_WANTED]
    count = max(0, libc.recvmmsg(fd, libc.address_of(slots.messages), wanted, 0, 0))
    now, size = libc.clock_ns(_REALTIME), 0
    for slot in range(count):
        message = slots.messages[slot]
        describe(packets[slot], slot * SLOT, message["length"], now)
        message["name_size"], size = NAME_SIZE, size + message["length"]
    if size:  # The next datagrams are likely to be as large as these.
        numbers[_WANTED] = min(BATCH, max(2, READ_BYTES * count // size))
    batch["backlog"] = DRAINED if count < wanted else FILLING if _is_filling(fd, numbers) else MORE
    return count


class DatagramSocket:
    """A non-blocking UDP socket, with the step that reads it."""

    def __init__(self, host: str, port: int) -> None:
        self.family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._socket = open_socket(self.family, socket.SOCK_DGRAM)
        # Replicas of a port that run on one machine listen on one address.
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        # As Linux's own VXLAN does, it lets a narrow path fragment the outer packet.
        self._socket.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, 0)
        try:
            self._socket.bind((host, port))
        except OSError as error:
            self._socket.close()
            raise OSError(f"cannot listen on UDP port {port}: {error.strerror}") from error
        self._dropped = 0
        self.senders = _slots().senders
        numbers = np.array([0, 0, 0, BATCH], np.int32)
        self.read_step = Step(_read, _Reader(self.fileno(), _slots(), numbers))

    def fileno(self) -> int:
        return self._socket.fileno()

    def send_fileno(self) -> int:
        return self._socket.fileno()

    def dropped(self) -> int:
        total = int(
            struct.unpack("9I", self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[8]
        )
        count, self._dropped = (total - self._dropped) % (1 << 32), total
        return count

    def close(self) -> None:
        self._socket.close()
