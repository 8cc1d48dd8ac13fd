"""A ring in shared memory, which carries one lane's packets between two engines of one machine.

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

from coco_elements.ports.base import DRAINED, FILLING, LARGEST_BATCH, MORE, READ_BYTES
from coco_elements.ports.sockets import libc
from coco_elements.runtime.links.framing import (
    METADATA_WORDS,
    WINDOW_BYTES,
    WINDOW_PACKETS,
    read_record,
    write_record,
)
from coco_elements.sdk import Batch, Bytes, Int64s, Packets, inline, kernel
from coco_elements.sdk.batch import PACKET, extra_segments
from coco_elements.sdk.octets import copy, part
from coco_elements.sdk.steps import Scratch, Step, StepAddress, call, unpack

# The offsets of 32-bit counters, which wrap around. Each end writes to a cache line of its own.
_WRITTEN_BYTES, _WRITTEN_PACKETS, _CLOSED = 0, 4, 8
_READ_BYTES, _TAKEN_PACKETS, _WANTS_ROOM = 64, 68, 128
_WRAP, _START = 0xFFFFFFFF, 4096
# Each frame follows its link metadata and its weight. One that starts before the ring's end is
# stored in one piece, so there is room for the longest frame beyond the end.
_RECORD, _LONGEST_FRAME = 8 * (METADATA_WORDS + 1), 1 << 18
_SIZE = _START + WINDOW_BYTES + _RECORD + _LONGEST_FRAME
_WEIGHT_UNIT = 1 << 20
_SEALS = fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_GROW
# The items of `_Ring.local`. Python holds a batch that must go first, or the ring is inconsistent.
_HELD, _BROKEN, _ONE = range(3)


class _Ring(NamedTuple):
    memory: Bytes
    words: Int64s  # the same memory
    signal: int  # the eventfd that the other end waits for
    local: Int64s
    parse: StepAddress


@inline
def _stride(length: int) -> int:
    return _RECORD + length + 7 & ~7


@inline
def _signal(ring: _Ring) -> None:
    libc.write(ring.signal, libc.address_of(part(ring.local, _ONE, 1)), 8)


@kernel
def _write(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Defers the frames for which there is no room."""
    ring, batch = unpack(state, _Ring), unpack(scratch, Scratch).batch[0]
    memory, weight = ring.memory, int(min(batch["weight"], 1e12) * _WEIGHT_UNIT)
    position, written = (
        libc.load_atomic(memory, _WRITTEN_BYTES),
        libc.load_atomic(memory, _WRITTEN_PACKETS),
    )
    room = WINDOW_BYTES - (position - libc.load_atomic(memory, _READ_BYTES) & _WRAP)
    credit = WINDOW_PACKETS - (written - libc.load_atomic(memory, _TAKEN_PACKETS) & _WRAP)
    count = 0
    while count < len(packets) and credit > 0 and _stride(packets[count]["length"]) <= room:
        packet, at = packets[count], _START + position % WINDOW_BYTES
        write_record(packet, True, ring.words, at >> 3)
        ring.words[(at >> 3) + METADATA_WORDS] = weight
        copy(memory, at + _RECORD, data, packet["offset"], packet["length"])
        position, room = position + _stride(packet["length"]), room - _stride(packet["length"])
        written, credit = (
            written + 1 + extra_segments(packet),
            credit - 1 - extra_segments(packet),
        )
        count += 1
    if count:
        libc.store_release(memory, _WRITTEN_PACKETS, written)
        libc.store_release(memory, _WRITTEN_BYTES, position)
        _signal(ring)
    batch["deferred"] = len(packets) - count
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
    if libc.load_atomic(memory, _CLOSED) or (ring.local[_HELD] and not batch["in_python"]):
        return 0
    position = libc.load_atomic(memory, _READ_BYTES) & ~7
    waiting = libc.load_atomic(memory, _WRITTEN_BYTES) - position & _WRAP
    count = size = wire_packets = 0
    most, offered = len(data) if batch["in_python"] else READ_BYTES, 0.0
    while waiting and count < len(packets) and size < most:
        packet, at = packets[count], _START + position % WINDOW_BYTES
        read_record(ring.words, at >> 3, packet)
        length, weight = packet["length"], ring.words[(at >> 3) + METADATA_WORDS]
        if length > _LONGEST_FRAME or _stride(length) > waiting or weight < _WEIGHT_UNIT:
            ring.local[_BROKEN] = True
            return 0
        if size + length > len(data):
            break
        copy(data, size, memory, at + _RECORD, length)
        packet["offset"], count, size = size, count + 1, size + length
        wire_packets += 1 + extra_segments(packet)
        offered += (1 + extra_segments(packet)) * (weight / _WEIGHT_UNIT)
        position, waiting = position + _stride(length), waiting - _stride(length)
    libc.store_release(memory, _READ_BYTES, position)
    batch["weight"], batch["backlog"] = offered / max(1, wire_packets), MORE if waiting else DRAINED
    if count and not batch["in_python"]:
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
        self._ring = _Ring(memory, memory.view(np.int64), fds[signal], local, None)

    def _counter(self, offset: int) -> int:
        return int(self._counters[offset // 4])

    def _close_fds(self) -> None:
        for fd in self.fds:
            os.close(fd)


class RingWriter(_End):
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

    def write(self, batch: Batch) -> int:
        """Writes frames from the start of a batch, and returns how many there was room for."""
        return len(batch) - int(self.step.run(batch).scratch.batch[0]["deferred"])

    def ask_for_room(self) -> None:
        """Has `room_fd` signalled when the receiver next takes packets."""
        _ask_for_room(self._ring.memory)

    def progress(self) -> tuple[int, int]:
        """Returns how many packets were written, and how many taken, since the last call."""
        written, taken = self._counter(_WRITTEN_PACKETS), self._counter(_TAKEN_PACKETS)
        found = written - self._written & _WRAP, taken - self._taken & _WRAP
        self._written, self._taken = written, taken
        return found

    def close(self) -> None:
        """The receiver takes nothing more."""
        self._counters[_CLOSED // 4] = 1
        os.eventfd_write(self.fds[1], 1)
        self._close_fds()


class RingReader(_End):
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

    def read(self, chain: str) -> Batch | None:
        """Returns frames that are not parsed yet. The fast path reads no more until `confirm`."""
        if not (size := min(self.waiting_bytes, WINDOW_BYTES)):
            return None
        data, packets = (
            np.empty(size, np.uint8),
            np.empty(min(LARGEST_BATCH, size // _RECORD), PACKET),
        )
        count, scratch = self.step.fill(data, packets, False)
        if not count:
            return None
        self._ring.local[_HELD] = True
        return Batch(chain, data, packets[:count], float(scratch.batch[0]["weight"]))

    def confirm(self, packets: int) -> None:
        """Tells the sender that the engine has taken what `read` returned."""
        self._ring.local[_HELD] = False
        _confirm_packets(self.step.state_address, packets)

    def close(self) -> None:
        self._close_fds()
