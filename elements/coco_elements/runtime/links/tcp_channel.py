"""A TCP connection for one lane, which is the channel between two pods.

The sender sends records. The receiver answers each batch with a 64-bit word, which says how many
bytes and packets it has taken. The answers are corked, so that most batches cost one TCP segment
and not two. They go out when the sender may need them, and Linux sends the rest within 200 ms.
"""

import errno
import socket
import time
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coco_elements.ports.base import DRAINED, FILLING, MORE, READ_BYTES
from coco_elements.ports.sockets import libc
from coco_elements.runtime.links.channel import (
    INCOMPLETE,
    INVALID,
    RECORD,
    REQUEST,
    ChannelReader,
    ChannelWriter,
    Records,
    read_frames,
    write_frames,
)
from coco_elements.runtime.links.framing import WINDOW_BYTES, WINDOW_PACKETS
from coco_elements.runtime.poller import EDGES, HANG_UP, READ, WRITE, Poller
from coco_elements.sdk import Bytes, Int64s, Packets, inline, kernel, records
from coco_elements.sdk.octets import part
from coco_elements.sdk.steps import Scratch, Step, StepAddress, call, unpack

_FLAGS, _AGAIN = int(socket.MSG_DONTWAIT | socket.MSG_NOSIGNAL), -errno.EAGAIN
_TCP, _NODELAY, _MONOTONIC = socket.IPPROTO_TCP, socket.TCP_NODELAY, time.CLOCK_MONOTONIC
# While traffic flows, answers wait this many nanoseconds at most. The sender counts the packets
# that they stand for as queued.
_CORK_TIME = 10_000_000
_FIELDS = (
    "start",  # of the bytes in the buffer that have not been sent, or not been read
    "end",
    "bytes",  # of which the sender has not been told that they were taken
    "packets",
    "broken",
)
_SENDING = np.dtype(
    [(name, "i8") for name in _FIELDS]
    + [("written", "i8"), ("taken", "i8")]  # packets since `progress`
    + [("answer_bytes", "i8")]  # what has come of an incomplete answer
    + [("may_request", "i8")]  # Frames have been written since the last request.
)
_RECEIVING = np.dtype(
    [(name, "i8") for name in _FIELDS]
    + [("held", "i8")]  # Python holds a batch that must go first.
    + [("unanswered", "i8"), ("met", "i8")]  # what the last read took, and met
    + [("uncorked_at", "i8")]
)


class _Sender(NamedTuple):
    fd: int
    buffer: Records
    answers: Int64s
    status: Annotated[NDArray[Any], records(_SENDING)]  # one record


class _Receiver(NamedTuple):
    fd: int
    buffer: Records
    word: Int64s  # the argument of a system call
    status: Annotated[NDArray[Any], records(_RECEIVING)]  # one record
    parse: StepAddress


def _new_buffer() -> Records:
    words = np.zeros(WINDOW_BYTES // 8, np.int64)
    return Records(words.view(np.uint8), words)


@inline
def _send(sender: _Sender) -> None:
    status = sender.status[0]
    unsent = status["end"] - status["start"]
    if unsent:
        address = libc.address_of(sender.buffer.octets) + status["start"]
        sent = libc.sendto(sender.fd, address, unsent, _FLAGS, 0, 0)
        status["broken"] |= sent < 0 and sent != _AGAIN
        status["start"] += max(0, sent)
        if sent == unsent:
            status["start"] = status["end"] = 0


@inline
def _read_answers(sender: _Sender) -> None:
    status, answers, size = sender.status[0], sender.answers, 8 * (len(sender.answers) - 1)
    total = size
    while total == size and not status["broken"]:
        have = status["answer_bytes"]
        total = have + max(
            0, libc.recv(sender.fd, libc.address_of(answers) + have, size - have, _FLAGS)
        )
        for i in range(total >> 3):
            octets, packets = answers[i] >> 32 & 0xFFFFFFFF, answers[i] & 0xFFFFFFFF
            if octets > status["bytes"] or packets > status["packets"]:
                status["broken"] = True
                break
            status["bytes"] -= octets
            status["packets"] -= packets
            status["taken"] += packets
        answers[0], status["answer_bytes"] = answers[total >> 3], total & 7


@kernel
def _write(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Defers the frames for which there is no room. There is always room for a request."""
    sender, batch = unpack(state, _Sender), unpack(scratch, Scratch).batch[0]
    status = sender.status[0]
    if status["bytes"] > WINDOW_BYTES // 2 or status["packets"] > WINDOW_PACKETS // 2:
        _read_answers(sender)
    room = WINDOW_BYTES - RECORD - max(status["bytes"], status["end"])
    space = status["end"], room, WINDOW_PACKETS - status["packets"]
    size, count = write_frames(sender.buffer, space, data, packets, batch)
    if count:
        status["end"] += size
        status["bytes"] += size
        status["packets"] += count
        status["written"] += count
        status["may_request"] = True
        _send(sender)
    return 0


@kernel
def _send_rest(address: int) -> None:
    _send(unpack(address, _Sender))


@kernel
def _take_answers(address: int) -> None:
    _read_answers(unpack(address, _Sender))


@inline
def _receive(receiver: _Receiver, most: int) -> bool:
    """Moves what is unread to the front, and adds to it. Says whether the socket may have more."""
    status, words = receiver.status[0], receiver.buffer.words
    start = status["start"]
    if start:
        status["start"], status["end"] = 0, status["end"] - start
        for i in range(status["end"] + 7 >> 3):
            words[i] = words[(start >> 3) + i]
    size = min(most, WINDOW_BYTES - status["end"])
    count = libc.recv(receiver.fd, libc.address_of(words) + status["end"], size, _FLAGS)
    status["end"] += max(0, count)
    return count == size


@inline
def _uncork(receiver: _Receiver) -> None:
    receiver.word[0] = -1  # which is true as an int of any byte order
    libc.setsockopt(receiver.fd, _TCP, _NODELAY, libc.address_of(receiver.word), 4)


@inline
def _confirm(receiver: _Receiver, packets: int) -> None:
    status, now = receiver.status[0], libc.clock_ns(_MONOTONIC)
    receiver.word[0] = status["unanswered"] << 32 | packets
    # The credit limits how many answers can be unread, so the socket always has room.
    if libc.sendto(receiver.fd, libc.address_of(receiver.word), 8, _FLAGS, 0, 0) != 8:
        status["broken"] = True
    status["bytes"] += status["unanswered"]
    status["packets"] += packets
    status["unanswered"] = status["held"] = 0
    due = status["bytes"] >= WINDOW_BYTES // 4 or status["packets"] >= WINDOW_PACKETS // 4
    if due or status["met"] & REQUEST or now - status["uncorked_at"] > _CORK_TIME:
        _uncork(receiver)
        status["bytes"], status["packets"], status["uncorked_at"] = 0, 0, now


@kernel
def _read(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Copies waiting frames out. For the fast path, it also receives, parses and confirms them."""
    receiver, batch = unpack(state, _Receiver), unpack(scratch, Scratch).batch[0]
    status, batch["backlog"] = receiver.status[0], FILLING  # which is how Python gets a turn
    if status["held"] or status["broken"]:
        return 0
    more = True
    if not batch["in_python"] and (status["start"] == status["end"] or status["met"] & INCOMPLETE):
        more = _receive(receiver, READ_BYTES)
    filled = status["start"], status["end"] - status["start"]
    count, size, wire_packets, met = read_frames(receiver.buffer, filled, data, packets, batch)
    status["start"], status["unanswered"], status["met"] = status["start"] + size, size, met
    if met & INVALID:
        status["broken"] = True
    elif count and batch["in_python"]:
        status["held"] = True
    elif size:
        _confirm(receiver, wire_packets)
    if count and not batch["in_python"]:
        call(receiver.parse, data, part(packets, 0, count), scratch)
    # A sender that is out of credit has more waiting than has come.
    if not status["broken"] and not met & REQUEST:
        more |= status["start"] < status["end"] and not met & INCOMPLETE
        batch["backlog"] = MORE if more else DRAINED
    return count


@kernel
def _receive_all(address: int) -> None:
    _receive(unpack(address, _Receiver), WINDOW_BYTES)


@kernel
def _confirm_packets(address: int, packets: int) -> None:
    _confirm(unpack(address, _Receiver), packets)


class TcpWriter(ChannelWriter):
    """The sender's end. Answers wake the engine only after it has asked for room."""

    arrives_first = False

    def __init__(self, connection: socket.socket, poller: Poller) -> None:
        self._socket, self._poller, self.room_fd = connection, poller, connection.fileno()
        self._buffer, status = _new_buffer(), np.zeros(1, _SENDING)
        self._status = status[0]
        sender = _Sender(self.room_fd, self._buffer, np.zeros(1024, np.int64), status)
        self.step = Step(_write, sender)
        self._watch(asking=False)

    @property
    def broken(self) -> bool:
        return bool(self._status["broken"])

    def ask_for_room(self) -> None:
        status = self._status
        if status["may_request"] and status["packets"]:
            self._buffer.octets[status["end"] : status["end"] + RECORD] = 0
            status["end"] += RECORD
            status["bytes"] += RECORD
            status["may_request"] = False
            _send_rest(self.step.state_address)
        if not self._asking:
            self._watch(asking=True)

    def progress(self) -> tuple[int, int]:
        if not self._asking:  # Otherwise an answer must stay in the socket, to wake the engine.
            _take_answers(self.step.state_address)
        found = int(self._status["written"]), int(self._status["taken"])
        self._status["written"] = self._status["taken"] = 0
        return found

    def close(self) -> None:
        _take_answers(self.step.state_address)
        self._asking = True  # so that `progress` leaves the closed socket alone
        self._socket.close()

    def _watch(self, asking: bool) -> None:
        self._asking = asking
        events = WRITE | HANG_UP | EDGES | (READ if asking else 0)
        self._poller.watch(self.room_fd, events, self._on_event)

    def _on_event(self, events: int) -> None:
        _send_rest(self.step.state_address)
        if events & ~WRITE:
            _take_answers(self.step.state_address)
            self._status["broken"] |= bool(events & ~WRITE & ~READ)
            self._watch(asking=False)


class TcpReader(ChannelReader):
    """The receiver's end. Its buffer has room for all the credit, so TCP's window stays open."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setsockopt(_TCP, socket.TCP_CORK, 1)
        self._socket, self.packets_fd = connection, connection.fileno()
        status = np.zeros(1, _RECEIVING)
        self._status = status[0]
        word = np.zeros(1, np.int64)
        self._receiver = _Receiver(self.packets_fd, _new_buffer(), word, status, None)
        self.step = Step(_read, self._receiver)

    @property
    def broken(self) -> bool:
        return bool(self._status["broken"])

    @property
    def waiting_bytes(self) -> int:
        return int(self._status["end"] - self._status["start"])

    def set_parser(self, parse: Step) -> None:
        self.step.bind(self._receiver._replace(parse=parse))

    def receive(self) -> None:
        _receive_all(self.step.state_address)

    def confirm(self, packets: int) -> None:
        _confirm_packets(self.step.state_address, packets)

    def close(self) -> None:
        # Closing a socket with unread input would discard the corked answers.
        self._socket.setsockopt(_TCP, socket.TCP_CORK, 0)
        self._socket.close()
