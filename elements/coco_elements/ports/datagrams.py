"""A UDP socket that moves many datagrams in one system call, which Python's own cannot."""

import ctypes
import errno
import socket
import struct
from functools import cache

import numpy as np

from coco_elements.ports.base import BATCH
from coco_elements.sdk import Bytes, Int32s, Int64s

# Room for the largest datagram. A power of two would put all slots in one cache set.
SLOT = 65536 + 192
_SO_MEMINFO = 55
_NAME_SIZE = 28
# struct mmsghdr and struct iovec.
_MESSAGE = np.dtype(
    {
        "names": ["name", "name_size", "vector", "vectors", "length"],
        "formats": ["i8", "i4", "i8", "i8", "i4"],
        "offsets": [0, 8, 16, 24, 56],
        "itemsize": 64,
    }
)
_VECTOR = np.dtype([("base", "i8"), ("size", "i8")])

_libc = ctypes.CDLL(None, use_errno=True)
_libc.sendmmsg.argtypes = [ctypes.c_int, ctypes.c_void_p, ctypes.c_uint, ctypes.c_int]
_libc.recvmmsg.argtypes = [*_libc.sendmmsg.argtypes, ctypes.c_void_p]


class _Messages:
    def __init__(self, receiving: bool) -> None:
        slots = np.arange(BATCH)
        self.vectors = np.zeros(BATCH, _VECTOR)
        self.names = np.zeros((BATCH, _NAME_SIZE), np.uint8)
        self.headers = np.zeros(BATCH, _MESSAGE)
        self.headers["vector"] = self.vectors.ctypes.data + slots * _VECTOR.itemsize
        self.headers["vectors"] = 1
        self.headers["name"] = self.names.ctypes.data + slots * _NAME_SIZE * receiving
        self.headers["name_size"] = _NAME_SIZE
        self.address = self.headers.ctypes.data
        if receiving:
            self.space = np.empty(BATCH * SLOT, np.uint8)
            self.vectors["base"] = self.space.ctypes.data + slots * SLOT
            self.vectors["size"] = SLOT


# One thread does all of a core's I/O, so its sockets share these.
_messages = cache(_Messages)


class DatagramSocket:
    def __init__(self, host: str, port: int) -> None:
        if ctypes.sizeof(ctypes.c_void_p) != 8:
            raise OSError("a core needs 64-bit Linux")
        self.family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._socket = socket.socket(self.family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        # Replicas of a port that run on one machine listen on one address.
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        # The kernel cuts these down to net.core.rmem_max and wmem_max.
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 << 20)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 8 << 20)
        try:
            self._socket.bind((host, port))
        except OSError as error:
            self._socket.close()
            raise OSError(f"cannot listen on UDP port {port}: {error.strerror}") from error
        self._dropped = 0

    def fileno(self) -> int:
        return self._socket.fileno()

    def receive(self) -> tuple[Bytes, Int32s]:
        """An array with a datagram every `SLOT` bytes, and their lengths, until the next call."""
        messages = _messages(True)
        count = _libc.recvmmsg(self.fileno(), messages.address, BATCH, 0, None)
        return messages.space, messages.headers["length"][: max(count, 0)].copy()

    def sender(self, index: int) -> str:
        """The source address of a datagram that was just received."""
        name = _messages(True).names[index]
        return socket.inet_ntop(
            self.family, name[4:8] if self.family == socket.AF_INET else name[8:24]
        )

    def dropped(self) -> int:
        """How many datagrams the kernel has dropped since the last call."""
        total = int(
            struct.unpack("9I", self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[8]
        )
        count, self._dropped = (total - self._dropped) % (1 << 32), total
        return count

    def send(self, data: Bytes, starts: Int64s, to: tuple[str, int]) -> int:
        """Sends the datagrams between neighbouring `starts`, and returns how many went.

        That is 0 when the socket is full. Raises OSError when the first one is refused.
        """
        messages = _messages(False)
        name = struct.pack("=H", self.family) + struct.pack("!H", to[1])
        name += bytes(0 if self.family == socket.AF_INET else 4)
        name += socket.inet_pton(self.family, to[0])
        messages.names[0] = np.frombuffer(name.ljust(_NAME_SIZE, b"\0"), np.uint8)
        count = min(len(starts) - 1, BATCH)
        messages.vectors["base"][:count] = starts[:count] + data.ctypes.data
        messages.vectors["size"][:count] = starts[1 : count + 1] - starts[:count]
        sent: int = _libc.sendmmsg(self.fileno(), messages.address, count, 0)
        if sent < 0 and (code := ctypes.get_errno()) != errno.EAGAIN:
            raise OSError(code, errno.errorcode.get(code, ""))
        return max(sent, 0)

    def close(self) -> None:
        self._socket.close()
