"""Receives an interface's frames through an AF_XDP socket, before Linux's network stack sees them.

The kernel takes a free chunk of shared memory from the fill ring, copies a frame into it, and
names it in the receive ring. Each chunk goes back into the fill ring as soon as it has been read.
"""

import contextlib
import ctypes
import errno
import fcntl
import mmap
import os
import socket
import struct
import time
from typing import NamedTuple

import numpy as np

from coco_elements.ports.base import DRAINED, FILLING, MORE, READ_BYTES
from coco_elements.ports.sockets import libc
from coco_elements.ports.sockets.interface_socket import InterfaceSocket
from coco_elements.ports.sockets.xdp_program import XdpProgram
from coco_elements.sdk import Bytes, Int64s, Packets, kernel
from coco_elements.sdk.batch import describe
from coco_elements.sdk.octets import copy
from coco_elements.sdk.steps import Scratch, Step, unpack

_AF_XDP, _SOL_XDP, _COPY_MODE = 44, 283, 2
_MMAP_OFFSETS, _RX_RING, _UMEM_REG, _FILL_RING, _COMPLETION_RING, _STATISTICS = 1, 2, 4, 5, 6, 7
_RX_PAGES, _FILL_PAGES = 0, 1 << 32
_SIOCETHTOOL, _GET_CHANNELS = 0x8946, 0x3C
# They take as much memory as a packet ring does.
_CHUNKS, _CHUNK_SIZE = 4096, 2048
# A chunk also holds the kernel's headroom, an Ethernet header and two VLAN tags.
LARGEST_MTU = _CHUNK_SIZE - 256 - 22
_WORD_MASK, _REALTIME = 0xFFFFFFFF, time.CLOCK_REALTIME


class XdpUnavailable(OSError):
    """The interface exists, but AF_XDP cannot be used on it."""


class _Ring(NamedTuple):
    producer: Bytes  # a 32-bit count of the entries that have ever been put in
    consumer: Bytes
    entries: Int64s


class _Rings(NamedTuple):
    chunks: Bytes
    received: _Ring  # An entry has two words: a frame's place in `chunks`, and its length.
    free: _Ring


@kernel
def _read(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Copies waiting frames, and returns how many."""
    (chunks, received, free), batch = unpack(state, _Rings), unpack(scratch, Scratch).batch[0]
    first, now = libc.load_atomic(received.consumer, 0), libc.clock_ns(_REALTIME)
    waiting = (libc.load_atomic(received.producer, 0) - first) & _WORD_MASK
    count = at = 0
    while count < min(waiting, len(packets)) and at < READ_BYTES:
        entry = (first + count) % _CHUNKS
        start, length = received.entries[2 * entry], received.entries[2 * entry + 1] & _WORD_MASK
        copy(data, at, chunks, start, length)
        describe(packets[count], at, length, now)
        free.entries[(first + _CHUNKS + count) % len(free.entries)] = start - start % _CHUNK_SIZE
        count, at = count + 1, at + length
    if count:
        libc.store_release(received.consumer, 0, first + count)
        libc.store_release(free.producer, 0, first + _CHUNKS + count)
    left = waiting - count
    batch["backlog"] = FILLING if left > _CHUNKS // 2 else MORE if left else DRAINED
    return count


def _map_ring(fd: int, pages: int, offsets: tuple[int, ...], words: int) -> _Ring:
    producer, consumer, entries, _ = offsets
    memory = np.frombuffer(mmap.mmap(fd, entries + 8 * words, offset=pages), np.uint8)
    return _Ring(memory[producer:][:4], memory[consumer:][:4], memory[entries:].view(np.int64))


def _map_rings(receiver: socket.socket) -> _Rings:
    chunks = np.frombuffer(mmap.mmap(-1, _CHUNKS * _CHUNK_SIZE), np.uint8)
    region = struct.pack("QQ4I", chunks.ctypes.data, len(chunks), _CHUNK_SIZE, 0, 0, 0)
    receiver.setsockopt(_SOL_XDP, _UMEM_REG, region)
    # The kernel marks the fill ring's entries as taken only now and then, so that ring is larger.
    for ring, size in (_RX_RING, _CHUNKS), (_FILL_RING, 2 * _CHUNKS), (_COMPLETION_RING, 1):
        receiver.setsockopt(_SOL_XDP, ring, size)
    offsets = struct.unpack("16Q", receiver.getsockopt(_SOL_XDP, _MMAP_OFFSETS, 128))
    received = _map_ring(receiver.fileno(), _RX_PAGES, offsets[:4], 2 * _CHUNKS)
    free = _map_ring(receiver.fileno(), _FILL_PAGES, offsets[8:12], 2 * _CHUNKS)
    free.entries[:_CHUNKS] = np.arange(_CHUNKS) * _CHUNK_SIZE
    free.producer.view(np.uint32)[0] = _CHUNKS
    return _Rings(chunks, received, free)


def _bind(receiver: socket.socket, index: int) -> None:
    """Python's socket module does not know this address family."""
    address = struct.pack("HHIII", _AF_XDP, _COPY_MODE, index, 0, 0)
    if ctypes.CDLL(None, use_errno=True).bind(receiver.fileno(), address, len(address)):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _explain(error: OSError) -> str:
    if error.errno in (errno.EPERM, errno.EACCES, errno.ENOBUFS):
        return "it needs the capabilities BPF, NET_ADMIN and IPC_LOCK"
    if error.errno in (errno.EBUSY, errno.EEXIST):
        return "another program uses XDP on the interface"
    return f"the kernel refuses it: {error.strerror}"


class XdpSocket(InterfaceSocket):
    """Raises XdpUnavailable unless the interface, the kernel and the process's rights allow it."""

    mode = "XDP"

    def _open_receiver(self) -> None:
        if obstacle := self._obstacle():
            raise XdpUnavailable(obstacle)
        try:
            with contextlib.ExitStack() as stack:
                self._program = XdpProgram(self.index)
                stack.callback(self._program.close)
                kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
                self._receiver = stack.enter_context(socket.socket(_AF_XDP, kind))
                rings = _map_rings(self._receiver)
                _bind(self._receiver, self.index)
                self._close_receiver = stack.pop_all().close
        except OSError as error:
            raise XdpUnavailable(_explain(error)) from None
        self._dropped, self._listening = 0, False
        self.read_step = Step(_read, rings)

    def _obstacle(self) -> str | None:
        if (mtu := self.mtu()) > LARGEST_MTU:
            return f"the interface's MTU is {mtu}, and may be at most {LARGEST_MTU}"
        if (queues := self._receive_queues()) > 1:
            return f"the interface has {queues} receive queues, and may have only one"
        return None

    def _receive_queues(self) -> int:
        channels = np.array([_GET_CHANNELS, *[0] * 8], np.uint32)  # a struct ethtool_channels
        request = struct.pack("16sP16x", self.name.encode(), channels.ctypes.data)
        with contextlib.suppress(OSError):  # A driver without channels has one queue.
            fcntl.ioctl(self._sender, _SIOCETHTOOL, request)
        *_, receiving, _sending, _other, combined = channels.tolist()
        return max(1, int(receiving + combined))

    def fileno(self) -> int:
        return self._receiver.fileno()

    def listen(self, wanted: bool) -> None:
        if wanted != self._listening:
            self._program.redirect_to(self.fileno() if wanted else None)
            self._listening = wanted

    def dropped(self) -> int:
        counts = struct.unpack("6Q", self._receiver.getsockopt(_SOL_XDP, _STATISTICS, 48))
        before, self._dropped = self._dropped, counts[0] + counts[3]  # no chunk, or a full ring
        return int(self._dropped - before)

    def is_stale(self) -> bool:
        return super().is_stale() or self._obstacle() is not None

    def close(self) -> None:
        # The socket lives as long as its rings are mapped, which ends with the arrays' last use.
        empty = _Ring(np.zeros(4, np.uint8), np.zeros(4, np.uint8), np.zeros(0, np.int64))
        self.read_step.bind(_Rings(np.zeros(0, np.uint8), empty, empty))
        self._close_receiver()
        super().close()
