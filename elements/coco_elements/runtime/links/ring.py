"""A ring in shared memory, which is the channel between two engines of one machine.

Its free room is the lane's credit. An eventfd tells the receiver of new packets, and another tells
the sender of room when it has asked for that.
"""

import contextlib
import fcntl
import mmap
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coco_elements.ports.base import DRAINED, FILLING, MORE
from coco_elements.ports.sockets import libc
from coco_elements.runtime.links.channel import (
    LONGEST_FRAME,
    RECORD,
    ChannelReader,
    ChannelWriter,
    Records,
    read_frames,
    write_frames,
)
from coco_elements.runtime.links.framing import WINDOW_BYTES, WINDOW_PACKETS
from coco_elements.sdk import Bytes, Int64s, Packets, inline, kernel
from coco_elements.sdk.octets import part
from coco_elements.sdk.steps import Scratch, Step, StepAddress, call, unpack

# The offsets of 32-bit counters, which wrap around. Each end writes to a cache line of its own.
_WRITTEN_BYTES, _WRITTEN_PACKETS, _CLOSED = 0, 4, 8
_READ_BYTES, _TAKEN_PACKETS, _WANTS_ROOM = 64, 68, 128
_WRAP, _START = 0xFFFFFFFF, 4096
# A record that starts before the ring's end is stored in one piece, so there is room for the
# longest one beyond the end.
_SIZE = _START + WINDOW_BYTES + RECORD + LONGEST_FRAME
_SEALS = fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_GROW
# The items of `_Ring.local`. Python holds a batch that must go first, or the ring is inconsistent.
_HELD, _BROKEN, _ONE = range(3)


class _Ring(NamedTuple):
    memory: Bytes
    records: Records  # the part of it after the counters
    signal: int  # the eventfd that the other end waits for
    local: Int64s
    parse: StepAddress


@inline
def _signal(ring: _Ring) -> None:
    libc.write(ring.signal, libc.address_of(part(ring.local, _ONE, 1)), 8)


@kernel
def _write(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Defers the frames for which there is no room."""
    ring, batch = unpack(state, _Ring), unpack(scratch, Scratch).batch[0]
    memory = ring.memory
    position, written = (
        libc.load_atomic(memory, _WRITTEN_BYTES),
        libc.load_atomic(memory, _WRITTEN_PACKETS),
    )
    room = WINDOW_BYTES - (position - libc.load_atomic(memory, _READ_BYTES) & _WRAP)
    credit = WINDOW_PACKETS - (written - libc.load_atomic(memory, _TAKEN_PACKETS) & _WRAP)
    size, count = write_frames(ring.records, (position, room, credit), data, packets, batch)
    if count:
        libc.store_release(memory, _WRITTEN_PACKETS, written + count)
        libc.store_release(memory, _WRITTEN_BYTES, position + size)
        _signal(ring)
    return 0


@inline
def _confirm(ring: _Ring, packets: int) -> None:
    taken = libc.load_atomic(ring.memory, _TAKEN_PACKETS) + packets
    libc.store_fenced(ring.memory, _TAKEN_PACKETS, taken)
    if libc.load_atomic(ring.memory, _WANTS_ROOM):
        libc.store_fenced(ring.memory, _WANTS_ROOM, 0)
        _signal(ring)


@kernel
def _confirm_packets(address: int, packets: int) -> None:
    _confirm(unpack(address, _Ring), packets)


@kernel
def _ask_for_room(memory: Bytes) -> None:
    libc.store_fenced(memory, _WANTS_ROOM, 1)


@kernel
def _read(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Copies waiting frames out. For the fast path, it also parses and confirms them."""
    ring, batch = unpack(state, _Ring), unpack(scratch, Scratch).batch[0]
    memory, batch["backlog"] = ring.memory, FILLING  # which is how Python gets a turn
    if libc.load_atomic(memory, _CLOSED) or ring.local[_HELD]:
        return 0
    position = libc.load_atomic(memory, _READ_BYTES) & ~7
    waiting = libc.load_atomic(memory, _WRITTEN_BYTES) - position & _WRAP
    count, size, wire_packets, met = read_frames(
        ring.records, (position, waiting), data, packets, batch
    )
    if met:
        ring.local[_BROKEN] = True
        return 0
    libc.store_release(memory, _READ_BYTES, position + size)
    batch["backlog"] = MORE if size < waiting else DRAINED
    if count and batch["in_python"]:
        ring.local[_HELD] = True
    elif count:
        # A sender that is out of credit has more waiting than the ring shows.
        batch["backlog"] = FILLING if libc.load_atomic(memory, _WANTS_ROOM) else batch["backlog"]
        _confirm(ring, wire_packets)
        call(ring.parse, data, part(packets, 0, count), scratch)
    return count


class _End:
    """What both ends have. `fds` are the memory, and the eventfds for packets and for room."""

    def __init__(self, fds: Sequence[int], signal: int) -> None:
        """It owns the descriptors, also if it raises."""
        self.fds = fds
        try:
            sealed = fcntl.fcntl(fds[0], fcntl.F_GET_SEALS) & _SEALS == _SEALS
            if not sealed or os.fstat(fds[0]).st_size != _SIZE:
                raise ValueError("a ring's memory has the wrong size")
            memory = np.frombuffer(mmap.mmap(fds[0], _SIZE), np.uint8)
        except (OSError, ValueError):
            self._close_fds()
            raise
        self._counters = memory[:_START].view(np.uint32)
        local = np.array([0, 0, 1], np.int64)
        records = Records(memory[_START:], memory[_START:].view(np.int64))
        self._ring = _Ring(memory, records, fds[signal], local, None)

    def _counter(self, offset: int) -> int:
        return int(self._counters[offset // 4])

    def _close_fds(self) -> None:
        for fd in self.fds:
            os.close(fd)


class RingWriter(_End, ChannelWriter):
    """The sender's end, which makes the ring. Raises OSError if it cannot."""

    def __init__(self) -> None:
        with contextlib.ExitStack() as stack:
            fds = [os.memfd_create("coco-link", os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING)]
            stack.callback(os.close, fds[0])
            os.ftruncate(fds[0], _SIZE)
            fcntl.fcntl(fds[0], fcntl.F_ADD_SEALS, _SEALS)
            for _ in range(2):
                fds.append(os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC))
                stack.callback(os.close, fds[-1])
            stack.pop_all()
        super().__init__(fds, signal=1)
        self.room_fd = fds[2]
        self.step = Step(_write, self._ring)
        self._written = self._taken = 0

    def ask_for_room(self) -> None:
        _ask_for_room(self._ring.memory)

    def progress(self) -> tuple[int, int]:
        written, taken = self._counter(_WRITTEN_PACKETS), self._counter(_TAKEN_PACKETS)
        found = written - self._written & _WRAP, taken - self._taken & _WRAP
        self._written, self._taken = written, taken
        return found

    def close(self) -> None:
        self._counters[_CLOSED // 4] = 1
        os.eventfd_write(self.fds[1], 1)
        self._close_fds()


class RingReader(_End, ChannelReader):
    """The receiver's end. Raises OSError or ValueError if the descriptors are not a ring's."""

    def __init__(self, fds: Sequence[int]) -> None:
        super().__init__(fds, signal=2)
        self.packets_fd = fds[1]
        self.step = Step(_read, self._ring)

    @property
    def closed(self) -> bool:
        return bool(self._counter(_CLOSED))

    @property
    def broken(self) -> bool:
        return bool(self._ring.local[_BROKEN])

    @property
    def waiting_bytes(self) -> int:
        return self._counter(_WRITTEN_BYTES) - self._counter(_READ_BYTES) & _WRAP

    def set_parser(self, parse: Step) -> None:
        self.step.bind(self._ring._replace(parse=parse))

    def confirm(self, packets: int) -> None:
        self._ring.local[_HELD] = False
        _confirm_packets(self.step.state_address, packets)

    def close(self) -> None:
        self._close_fds()
