"""Sends and receives messages over one TCP or Unix connection, without ever blocking."""

import contextlib
import os
import socket
import struct
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, takewhile
from typing import NamedTuple, cast

from coco_elements.runtime.links import framing
from coco_elements.runtime.links.framing import HEADER, Kind, Lane
from coco_elements.runtime.poller import READ, WRITE, Poller

_CHUNK = 1 << 13  # A longer body is read straight into its own buffer, which saves two copies.
_BEFORE_HELLO = 1024
_MAX_BODY = 1 << 30
# A peer that stops responding is disconnected after this long.
_SILENCE_SECONDS = 10
_MOST_FDS = 3  # with one message


class _WithFds(NamedTuple):
    """A short message, and copies of the file descriptors that go with it."""

    data: bytes
    fds: list[int]


def _keep_alive(connection: socket.socket) -> None:
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in (
        (socket.TCP_NODELAY, 1),
        (socket.TCP_KEEPIDLE, 2),
        (socket.TCP_KEEPINTVL, 2),
        (socket.TCP_USER_TIMEOUT, _SILENCE_SECONDS * 1000),
    ):
        connection.setsockopt(socket.IPPROTO_TCP, option, value)


def connect(host: str, port: int) -> socket.socket | None:
    """Starts a TCP connection without waiting for it. Returns None if that fails at once."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        connection = stack.enter_context(socket.socket(family))
        connection.setblocking(False)
        connection.connect_ex((host, port))
        stack.pop_all()
        return connection
    return None


class Stream:
    """One connection. It calls `on_message` for each whole message, and closes on any error."""

    def __init__(
        self,
        connection: socket.socket,
        poller: Poller,
        on_message: Callable[[Kind, Lane, bytearray], None],
    ) -> None:
        connection.setblocking(False)
        self.is_local = connection.family == socket.AF_UNIX
        if self.is_local:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)
        else:
            _keep_alive(connection)
        self.closed = False
        self.authenticated = False  # until then, only small messages are read
        self._socket = connection
        self._poller = poller
        self._on_message = on_message
        self._output: deque[memoryview | _WithFds] = deque()
        self._fds: deque[list[int]] = deque()  # those that have come, by message
        self._congested = False
        self._input = b""
        # A message whose body is being read straight into its final place.
        self._partial: tuple[Kind, Lane, bytearray] | None = None
        self._filled = 0
        poller.watch(connection.fileno(), READ, self._on_event)

    @property
    def idle(self) -> bool:
        return not self._output

    def send_message(self, kind: Kind, lane: Lane, body: bytes | bytearray = b"") -> None:
        """Queues a message for the next `flush`."""
        self._output.append(memoryview(framing.head(kind, lane, len(body))))
        if body:
            self._output.append(memoryview(body))

    def send_fds(self, kind: Kind, lane: Lane, fds: Sequence[int]) -> None:
        """Queues a message with file descriptors, which the caller may close at once."""
        self._output.append(_WithFds(framing.head(kind, lane), [os.dup(fd) for fd in fds]))

    def take_fds(self) -> list[int]:
        """Returns the descriptors of the message that is being handled, for the caller to close."""
        if not self._fds:
            raise ValueError("a message lacks its file descriptors")
        return self._fds.popleft()

    def write(self, parts: list[memoryview]) -> None:
        self._output.extend(parts)

    def flush(self) -> None:
        """Sends as much of the queued output as the socket takes."""
        while self._output and not self._congested and not self.closed:
            try:
                self._send_some()
            except BlockingIOError:
                self._congested = True
                self._poller.watch(self._socket.fileno(), READ | WRITE, self._on_event)
                return
            except OSError:
                self._read()  # Credit that came before the end still counts.
                self.close()
                return

    def detach(self) -> socket.socket:
        """Ends the messages, and gives the connection to the caller."""
        self.closed = True
        self._poller.forget(self._socket.fileno())
        return socket.socket(fileno=self._socket.detach())

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self._poller.forget(self._socket.fileno())
            self._socket.close()
            unsent = (part.fds for part in self._output if isinstance(part, _WithFds))
            for fd in [fd for fds in (*unsent, *self._fds) for fd in fds]:
                os.close(fd)
            self._output.clear()
            self._fds.clear()

    def _send_some(self) -> None:
        output = self._output
        if isinstance(first := output[0], _WithFds):
            socket.send_fds(self._socket, [first.data], first.fds)
            output.popleft()
            for fd in first.fds:
                os.close(fd)
            return
        plain = takewhile(lambda part: isinstance(part, memoryview), islice(output, 256))
        sent = self._socket.sendmsg(cast(Iterator[memoryview], plain))
        while output and isinstance(first := output[0], memoryview):
            if sent < len(first):
                output[0] = first[sent:]
                break
            sent -= len(output.popleft())

    def _on_event(self, events: int) -> None:
        if events & WRITE:
            self._congested = False
            self._poller.watch(self._socket.fileno(), READ, self._on_event)
        if events & ~WRITE:
            self._read()

    def _read(self) -> None:
        try:
            for _ in range(16):
                if not (self._read_body() if self._partial else self._read_chunk()):
                    return
        except BlockingIOError:
            return
        except (OSError, ValueError, struct.error):
            self.close()

    def _read_body(self) -> bool:
        """Reads more of a long message's body. Says whether more input may be waiting."""
        assert self._partial
        message = self._partial
        if not (count := self._socket.recv_into(memoryview(message[2])[self._filled :])):
            raise ConnectionResetError
        self._filled += count
        if self._filled < len(message[2]):
            return False
        self._partial = None
        self._on_message(*message)
        return True

    def _read_chunk(self) -> bool:
        """Reads a chunk and handles the messages in it. Says whether more input may be waiting."""
        fds: list[int] = []
        if self.is_local and self.authenticated:
            chunk, fds, _, _ = socket.recv_fds(self._socket, _CHUNK, _MOST_FDS)
            self._fds += [fds] if fds else []
        else:
            chunk = self._socket.recv(_CHUNK)
        if not chunk:
            raise ConnectionResetError
        data, at = memoryview(self._input + chunk), 0
        while len(data) - at >= HEADER.size:
            kind, name_size, size = HEADER.unpack_from(data, at)
            if name_size + size > (_MAX_BODY if self.authenticated else _BEFORE_HELLO):
                raise ValueError("message too long")
            start = at + HEADER.size + name_size
            if start > len(data):
                break
            lane = Lane.decode(bytes(data[at + HEADER.size : start]))
            at = min(start + size, len(data))
            if at - start == size:
                self._on_message(Kind(kind), lane, bytearray(data[start:at]))
            else:
                self._partial, self._filled = (Kind(kind), lane, bytearray(size)), at - start
                self._partial[2][: self._filled] = data[start:at]
        self._input = bytes(data[at:])
        return len(chunk) == _CHUNK or bool(fds)
