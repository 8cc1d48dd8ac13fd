"""Waits for sockets to become ready. An idle engine sleeps here."""

import select
from collections.abc import Callable

READ, WRITE = select.EPOLLIN, select.EPOLLOUT
HANG_UP = select.EPOLLRDHUP
# Edge-triggered events, for a socket that is left unread while its chain's buffer is full.
EDGES = select.EPOLLET


class Poller:
    """An epoll object with a handler for each file descriptor."""

    def __init__(self) -> None:
        self._epoll = select.epoll()
        self._handlers: dict[int, Callable[[int], None]] = {}

    def fileno(self) -> int:
        return self._epoll.fileno()

    def watch(self, fd: int, events: int, handler: Callable[[int], None]) -> None:
        (self._epoll.modify if fd in self._handlers else self._epoll.register)(fd, events)
        self._handlers[fd] = handler

    def forget(self, fd: int) -> None:
        if self._handlers.pop(fd, None):
            self._epoll.unregister(fd)

    def wait(self, seconds: float) -> list[tuple[int, int]]:
        return self._epoll.poll(seconds)

    def handle(self, ready: list[tuple[int, int]]) -> None:
        for fd, events in ready:
            if handler := self._handlers.get(fd):
                handler(events)

    def close(self) -> None:
        self._epoll.close()
