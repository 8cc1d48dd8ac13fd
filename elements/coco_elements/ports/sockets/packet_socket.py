"""Receives an interface's frames through a packet socket, with a ring shared with the kernel.

A frame that is too large for a slot of the ring has its place there, and is itself read from the
socket.
"""

import contextlib
import errno
import mmap
import socket
import struct
import time
from typing import NamedTuple

import numpy as np

from coco_elements.ports.base import DRAINED, FILLING, MORE, READ_BYTES, SLOT
from coco_elements.ports.sockets import libc
from coco_elements.ports.sockets.interface_socket import SOL_PACKET, InterfaceSocket
from coco_elements.ports.sockets.socket_port import open_socket
from coco_elements.sdk import Bytes, Int64s, Packets, inline, kernel
from coco_elements.sdk.batch import describe
from coco_elements.sdk.octets import copy, get_native16, get_native32, part, prefetch, put16
from coco_elements.sdk.steps import Scratch, Step, unpack

_RX_RING, _STATISTICS, _COPY_THRESH, _VERSION, _IGNORE_OUTGOING = 5, 6, 7, 10, 23
_TPACKET_V2, _EVERY_PROTOCOL = 1, 3
# No frame has this protocol: values below 0x600 are lengths, and Linux has not assigned it.
_NO_PROTOCOL = 0x05FF
# The ring takes 8 MiB, and holds 20 ms of traffic at 200 kpps.
_SLOTS, _SLOT_SIZE, _BLOCK_SIZE = 4096, 2048, 1 << 16
# The offsets in a struct tpacket2_hdr, which starts with a status, and the bits of that status.
_LENGTH, _CAPTURED, _START, _TAG, _TAG_TYPE = 4, 8, 12, 24, 26
_READY, _IN_SOCKET, _HAS_TAG = 0x01, 0x02, 0x10
_MACS, _TAG_SIZE = 12, 4
_REALTIME, _MSG_TRUNC, _ENETDOWN = time.CLOCK_REALTIME, int(socket.MSG_TRUNC), errno.ENETDOWN
# The items of `_Ring.numbers`: the next slot, and large frames that the socket had no room for.
_NEXT, _LOST = range(2)


class _Ring(NamedTuple):
    fd: int
    slots: Bytes
    numbers: Int64s


@inline
def _fetch(fd: int, slot: Bytes, status: int, frame: Bytes) -> int:
    """Copies a slot's frame, and returns its length. That is negative if the frame is lost."""
    length = get_native32(slot, _LENGTH)
    if status & _IN_SOCKET:
        length = libc.recv(fd, libc.address_of(frame), len(frame), _MSG_TRUNC)
        if length == -_ENETDOWN:  # This is reported once, before the frames that are waiting.
            length = libc.recv(fd, libc.address_of(frame), len(frame), _MSG_TRUNC)
        return length if length <= len(frame) else 0
    if get_native32(slot, _CAPTURED) < length:
        return -1
    copy(frame, 0, slot, get_native16(slot, _START), length)
    return length


@kernel
def _read(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Copies waiting frames, with the VLAN tags that Linux took off. Returns how many.

    A frame that is too long gets the length 0.
    """
    (fd, slots, numbers), batch = unpack(state, _Ring), unpack(scratch, Scratch).batch[0]
    now, number = libc.clock_ns(_REALTIME), numbers[_NEXT]
    count = at = 0
    while count < len(packets) and at < READ_BYTES:
        slot = part(slots, number * _SLOT_SIZE, _SLOT_SIZE)
        status = libc.load_atomic(slot, 0)
        if not status & _READY:
            break
        number = (number + 1) % _SLOTS
        prefetch(slots, number * _SLOT_SIZE)
        tag = _TAG_SIZE if status & _HAS_TAG else 0
        length = _fetch(fd, slot, status, part(data, at + tag, SLOT - _TAG_SIZE))
        if tag and length >= _MACS:
            for byte in range(at, at + _MACS):
                data[byte] = data[byte + _TAG_SIZE]
            put16(data, at + _MACS, get_native16(slot, _TAG_TYPE))
            put16(data, at + _MACS + 2, get_native16(slot, _TAG))
            length += _TAG_SIZE
        libc.store_release(slot, 0, 0)
        if length < 0:
            numbers[_LOST] += 1
            continue
        describe(packets[count], at, length, now)
        count, at = count + 1, at + length
    numbers[_NEXT], batch["backlog"] = number, DRAINED
    if libc.load_atomic(slots, number * _SLOT_SIZE) & _READY:
        halfway = (number + _SLOTS // 2) % _SLOTS * _SLOT_SIZE
        batch["backlog"] = FILLING if libc.load_atomic(slots, halfway) & _READY else MORE
    return count


class PacketSocket(InterfaceSocket):
    """It needs only CAP_NET_RAW, and gets large frames whole."""

    mode = "PacketRing"

    def _open_receiver(self) -> None:
        self._receiver = open_socket(socket.AF_PACKET, socket.SOCK_RAW)
        try:
            slots = self._map_ring()
        except OSError as error:
            self._receiver.close()
            raise OSError(f"cannot map a packet ring for {self.name}: {error.strerror}") from None
        self._numbers = np.zeros(2, np.int64)
        self.read_step = Step(_read, _Ring(self.fileno(), slots, self._numbers))

    def _map_ring(self) -> Bytes:
        size, option = _SLOTS * _SLOT_SIZE, self._receiver.setsockopt
        option(SOL_PACKET, _IGNORE_OUTGOING, 1)
        option(SOL_PACKET, _COPY_THRESH, 1)
        option(SOL_PACKET, _VERSION, _TPACKET_V2)
        layout = struct.pack("4I", _BLOCK_SIZE, size // _BLOCK_SIZE, _SLOT_SIZE, _SLOTS)
        option(SOL_PACKET, _RX_RING, layout)
        return np.frombuffer(mmap.mmap(self.fileno(), size), np.uint8)

    def fileno(self) -> int:
        return self._receiver.fileno()

    def listen(self, wanted: bool) -> None:
        with contextlib.suppress(OSError):  # The interface has gone, which the port reports.
            self._receiver.bind((self.name, _EVERY_PROTOCOL if wanted else _NO_PROTOCOL))

    def dropped(self) -> int:
        lost, self._numbers[_LOST] = int(self._numbers[_LOST]), 0
        statistics = self._receiver.getsockopt(SOL_PACKET, _STATISTICS, 8)
        return lost + int(struct.unpack("II", statistics)[1])

    def close(self) -> None:
        # The socket lives as long as its ring is mapped, which ends with the last use of the array.
        self.read_step.bind(_Ring(-1, np.zeros(_SLOTS * _SLOT_SIZE, np.uint8), self._numbers))
        self._receiver.close()
        super().close()
