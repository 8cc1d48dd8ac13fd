"""Sockets that move many datagrams in one system call, with recvmmsg and sendmmsg."""

import contextlib
import ctypes
import errno
import socket
import struct
import time
from abc import ABC, abstractmethod
from functools import cache
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coco_elements.ports.base import BATCH
from coco_elements.sdk import Bytes, Int32s, Int64s, kernel, records

# Room for the largest datagram. A power of two would put all slots in one cache set.
SLOT = 65536 + 192
_SO_MEMINFO, _IP_MTU_DISCOVER, _UDP_SEGMENT = 55, 10, 103
# The most that Linux will split one message into.
_MOST_SEGMENTS, _MOST_BYTES = 64, 65_000
_NAME_SIZE = 28
ANCILLARY_SIZE = 40  # a struct cmsghdr with a struct tpacket_auxdata
# struct mmsghdr, struct iovec, and a struct cmsghdr with a segment size.
_MESSAGE = np.dtype(
    {
        "names": ["name", "name_size", "vector", "vectors", "control", "control_size", "length"],
        "formats": ["i8", "i4", "i8", "i8", "i8", "i8", "i4"],
        "offsets": [0, 8, 16, 24, 32, 40, 56],
        "itemsize": 64,
    }
)
_VECTOR = np.dtype([("base", "i8"), ("size", "i8")])
_CONTROL = np.dtype([("size", "i8"), ("level", "i4"), ("type", "i4"), ("step", "u2")], align=True)
Headers = Annotated[NDArray[Any], records(_MESSAGE)]
Vectors = Annotated[NDArray[Any], records(_VECTOR)]
Controls = Annotated[NDArray[Any], records(_CONTROL)]

_libc = ctypes.CDLL(None, use_errno=True)
_libc.sendmmsg.argtypes = [ctypes.c_int, ctypes.c_void_p, ctypes.c_uint, ctypes.c_int]
_libc.recvmmsg.argtypes = [*_libc.sendmmsg.argtypes, ctypes.c_void_p]


class Datagrams(NamedTuple):
    """What one call has received. It is valid until any socket of the engine receives again."""

    slots: Bytes  # a datagram every `SLOT` bytes
    lengths: Int32s
    time: int  # of arrival, in nanoseconds since 1970


class _SendArrays(NamedTuple):
    """The arguments of sendmmsg, with an item for each message."""

    headers: Headers
    vectors: Vectors
    controls: Controls
    ends: Int64s  # how many datagrams have gone once this message is sent


class _Destinations(NamedTuple):
    table: int  # the memory address of a row of `_NAME_SIZE` bytes for each struct sockaddr
    rows: Int32s  # the row of each datagram; if it is empty, all go to the first


_ONE_DESTINATION = np.zeros(0, np.int32)


def socket_addresses(addresses: NDArray[Any], port: int) -> Bytes:
    """Makes the table that `send_each` needs from IPv4 addresses, which are given as numbers."""
    table = np.zeros((len(addresses), _NAME_SIZE), np.uint8)
    table[:, :4] = list(struct.pack("=H", socket.AF_INET) + struct.pack("!H", port))
    table[:, 4:8] = addresses.astype(">u4").view(np.uint8).reshape(-1, 4)
    return table


@kernel
def _group(
    base: int, starts: Int64s, largest: int, to: _Destinations, messages: _SendArrays
) -> int:
    """Puts each run of datagrams with one size and destination into a message. Returns how many.

    A message passes through the network stack once, and Linux splits it at the end (UDP GSO).
    """
    headers, vectors, controls, ends = messages
    count = first = 0
    while first < len(starts) - 1 and count < len(headers):
        size, end = starts[first + 1] - starts[first], first + 1
        most = min(_MOST_SEGMENTS, _MOST_BYTES // size) if size <= largest else 1
        while end < min(first + most, len(starts) - 1) and starts[end + 1] - starts[end] <= size:
            if len(to.rows) and to.rows[end] != to.rows[first]:
                break
            end += 1
            if starts[end] - starts[end - 1] < size:  # Only the last may be shorter.
                break
        vectors[count]["base"] = base + starts[first]
        vectors[count]["size"] = starts[end] - starts[first]
        headers[count]["name"] = to.table + (to.rows[first] * _NAME_SIZE if len(to.rows) else 0)
        headers[count]["control_size"] = 24 if end - first > 1 else 0
        controls[count]["step"], ends[count] = size, end
        count, first = count + 1, end
    return count


class _Messages:
    """The preallocated C structures for recvmmsg, or for sendmmsg."""

    def __init__(self, receiving: bool) -> None:
        numbers = np.arange(BATCH)
        self.vectors = np.zeros(BATCH, _VECTOR)
        self.names = np.zeros((BATCH, _NAME_SIZE), np.uint8)
        self.headers = np.zeros(BATCH, _MESSAGE)
        self.headers["vector"] = self.vectors.ctypes.data + numbers * _VECTOR.itemsize
        self.headers["vectors"] = 1
        self.headers["name"] = self.names.ctypes.data + numbers * _NAME_SIZE
        self.headers["name_size"] = _NAME_SIZE
        self.address = self.headers.ctypes.data
        if receiving:
            self.slots = np.empty(BATCH * SLOT, np.uint8)
            self.vectors["base"] = self.slots.ctypes.data + numbers * SLOT
            self.vectors["size"] = SLOT
            self.ancillary = np.zeros(BATCH * ANCILLARY_SIZE, np.uint8)
            self.headers["control"] = self.ancillary.ctypes.data + numbers * ANCILLARY_SIZE
        else:
            self.controls = np.array([(18, socket.IPPROTO_UDP, _UDP_SEGMENT, 0)] * BATCH, _CONTROL)
            self.headers["control"] = self.controls.ctypes.data + numbers * _CONTROL.itemsize
            self.ends = np.zeros(BATCH, np.int64)
            self.to_send = _SendArrays(self.headers, self.vectors, self.controls, self.ends)


# One thread does all of a core's I/O, so its sockets share these.
_messages = cache(_Messages)


class BatchSocket(ABC):
    """A non-blocking socket that receives and sends up to `BATCH` messages at a time."""

    def __init__(self, family: socket.AddressFamily, kind: socket.SocketKind) -> None:
        if ctypes.sizeof(ctypes.c_void_p) != 8:
            raise OSError("a core needs 64-bit Linux")
        self.family = family
        self._socket = socket.socket(family, kind | socket.SOCK_NONBLOCK)
        # The kernel cuts these down to net.core.rmem_max and wmem_max.
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 << 20)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 8 << 20)
        self.receive_buffer_size = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)

    def fileno(self) -> int:
        return self._socket.fileno()

    @property
    def ancillary(self) -> Bytes:
        """The ancillary data of the datagrams just received, `ANCILLARY_SIZE` bytes for each."""
        return _messages(True).ancillary

    def receive(self) -> Datagrams:
        """Returns the datagrams that are waiting, which may be none."""
        messages = _messages(True)
        # Linux overwrites these sizes with the ones it used, so they are reset for each call.
        messages.headers["name_size"], messages.headers["control_size"] = _NAME_SIZE, ANCILLARY_SIZE
        count = _libc.recvmmsg(self.fileno(), messages.address, BATCH, socket.MSG_TRUNC, None)
        lengths = messages.headers["length"][: max(count, 0)].copy()
        return Datagrams(messages.slots, lengths, time.time_ns())

    @abstractmethod
    def dropped(self) -> int:
        """How many datagrams the kernel has dropped since the last call."""

    def close(self) -> None:
        self._socket.close()

    def _only(self, name: bytes) -> _Destinations:
        """One destination for all datagrams, given as a struct sockaddr."""
        names = _messages(False).names
        names[0] = np.frombuffer(name.ljust(_NAME_SIZE, b"\0"), np.uint8)
        return _Destinations(names.ctypes.data, _ONE_DESTINATION)

    def _send(self, data: Bytes, starts: Int64s, to: _Destinations, largest_grouped: int) -> int:
        """Sends the datagrams that lie between consecutive `starts`, and returns how many went.

        It returns 0 if the socket is full, and raises OSError if the first datagram is refused.
        """
        messages = _messages(False)
        count = _group(data.ctypes.data, starts, largest_grouped, to, messages.to_send)
        sent = _libc.sendmmsg(self.fileno(), messages.address, count, 0)
        if sent > 0:
            return int(messages.ends[sent - 1])
        if (code := ctypes.get_errno()) == errno.EAGAIN:
            return 0
        raise OSError(code, errno.errorcode.get(code, ""))


class DatagramSocket(BatchSocket):
    """A UDP socket."""

    def __init__(self, host: str, port: int) -> None:
        super().__init__(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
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
        self._largest_grouped = _MOST_BYTES

    @property
    def senders(self) -> Bytes:
        """A struct sockaddr for each datagram that was just received."""
        return _messages(True).names

    def sender(self, index: int) -> str:
        """The source address of a datagram that was just received."""
        name = self.senders[index]
        return socket.inet_ntop(
            self.family, name[4:8] if self.family == socket.AF_INET else name[8:24]
        )

    def dropped(self) -> int:
        total = int(
            struct.unpack("9I", self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[8]
        )
        count, self._dropped = (total - self._dropped) % (1 << 32), total
        return count

    def send(self, data: Bytes, starts: Int64s, to: tuple[str, int]) -> int:
        """Sends datagrams to one address, as `_send` does."""
        name = struct.pack("=H", self.family) + struct.pack("!H", to[1])
        name += bytes(0 if self.family == socket.AF_INET else 4)
        name += socket.inet_pton(self.family, to[0])
        return self._send_grouped(data, starts, self._only(name))

    def send_each(self, data: Bytes, starts: Int64s, addresses: Bytes, rows: Int32s) -> int:
        """Sends each datagram to its own row of a table from `socket_addresses`."""
        return self._send_grouped(data, starts, _Destinations(addresses.ctypes.data, rows))

    def reply(self, index: int, answer: bytes) -> None:
        """Answers a datagram that was just received, unless the socket is full."""
        with contextlib.suppress(OSError):
            port = int.from_bytes(self.senders[index][2:4].tobytes())
            self._socket.sendto(answer, (self.sender(index), port))

    def _send_grouped(self, data: Bytes, starts: Int64s, to: _Destinations) -> int:
        """Stops grouping datagrams where Linux refuses that."""
        try:
            return self._send(data, starts, to, self._largest_grouped)
        except OSError as error:
            code = error.errno
            if _messages(False).ends[0] == 1 or code not in (
                errno.EINVAL,
                errno.EMSGSIZE,
                errno.EIO,
            ):
                raise
        # Datagrams over the path's MTU cannot be grouped, and on some devices none can.
        self._largest_grouped = 0 if code == errno.EIO else int(starts[1] - starts[0]) - 1
        return self._send_grouped(data, starts, to)
