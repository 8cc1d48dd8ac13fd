"""The loop in which an engine waits while it keeps up. It serves the ports' sockets by itself.

It returns to Python for any other socket, for a batch that it cannot take to the end, and for a
port that is filling up. In the last case the scheduler decides what runs.
"""

import select
import time
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coco_elements.ports.base import DRAINED, FILLING, read_buffers
from coco_elements.ports.sockets import libc
from coco_elements.runtime.fast_path.cpu_clock import MONOTONIC, cpu_time
from coco_elements.runtime.fast_path.source import Entry, FastSource, SourceState, left_over, serve
from coco_elements.runtime.fast_path.stage import (
    FULL,
    Progress,
    carry,
    new_progress,
    state_of,
)
from coco_elements.runtime.fast_path.waiting import (
    Events,
    Waiter,
    await_events,
    new_events,
    new_waiter,
    ready_events,
)
from coco_elements.runtime.poller import Poller
from coco_elements.sdk import Batch, Bytes, Int64s, Packets, inline, records, wide
from coco_elements.sdk.jit import blocking_kernel
from coco_elements.sdk.steps import Packed, prepare, unpack

# While traffic flows, Python gets a turn this often, in which it also handles signals.
_TURN_NANOSECONDS = 100_000_000
# A port that stays readable for longer goes to the scheduler, whose queues show an overload.
_LONGEST_BACKLOG = 10_000_000
_READABLE, _NO_PORT = select.EPOLLIN, -1
_TURN = np.dtype(
    [
        ("length", "i8"),  # the nanoseconds after which Python gets its turn
        ("head", "i8"),  # of the queue of readable ports
        ("waiting", "i8"),  # the length of that queue
        ("events", "i8"),  # how many are for Python
        ("port", "i8"),  # the socket of the port that Python must attend to
        ("left", "i8"),  # how many frames that port's batch has left
        ("behind", "i8"),  # That port is for the scheduler to read.
    ]
)


class _Loop(NamedTuple):
    sources: Int64s  # the address of each socket's source, or 0
    readable: Int64s  # a circular queue of sockets
    events: Events
    waiter: Waiter
    turn: Annotated[NDArray[Any], records(_TURN)]  # one record
    progress: Progress


@inline
def _enqueue(loop: _Loop, fd: int) -> None:
    status, turn = unpack(loop.sources[fd], SourceState).status[0], loop.turn[0]
    if not status["queued"]:
        loop.readable[(turn["head"] + turn["waiting"]) % len(loop.readable)] = fd
        status["queued"], turn["waiting"] = True, turn["waiting"] + 1


@inline
def _sort_events(loop: _Loop, count: int) -> None:
    """Queues the readable ports, and moves all other events to the front."""
    events, turn = loop.events, loop.turn[0]
    for i in range(count):
        fd = wide(events[i]["data"]) & 0x7FFFFFFF
        if events[i]["events"] == _READABLE and fd < len(loop.sources) and loop.sources[fd]:
            _enqueue(loop, fd)
        else:
            events[turn["events"]]["events"] = events[i]["events"]
            events[turn["events"]]["data"] = fd
            turn["events"] += 1


@inline
def _is_behind(status: Any, now: int) -> bool:
    since = status["busy_since"] or now
    behind = status["backlog"] == FILLING or now - since > _LONGEST_BACKLOG
    status["busy_since"] = 0 if behind or status["backlog"] == DRAINED else since
    return bool(behind and status["backlog"] != DRAINED)


@inline
def _serve_round(loop: _Loop, data: Bytes, packets: Packets, scratch: int) -> bool:
    """Takes one batch from each readable port. Returns False if a port needs Python."""
    turn, waiter = loop.turn[0], loop.waiter[0]
    loop.progress[0]["clock"] = cpu_time(loop.progress[0])
    for _ in range(turn["waiting"]):
        turn["port"] = fd = loop.readable[turn["head"]]
        turn["head"], turn["waiting"] = (turn["head"] + 1) % len(loop.readable), turn["waiting"] - 1
        source = unpack(loop.sources[fd], SourceState)
        status = source.status[0]
        status["queued"], turn["behind"] = False, True
        if state_of(source.first) == FULL:
            return False
        turn["left"] = serve(loop.sources[fd], data, packets, scratch)
        waiter["frames"] += status["frames"]
        turn["behind"] = _is_behind(status, loop.progress[0]["read_at"])
        if status["backlog"] != DRAINED and not turn["behind"]:
            _enqueue(loop, fd)
        if turn["left"] or turn["behind"]:
            return False
    turn["port"] = _NO_PORT
    return True


@blocking_kernel
def _run(address: int, data: Bytes, packets: Packets, scratch: int, timeout: int) -> int:
    loop = unpack(address, _Loop)
    turn, waiter, started = loop.turn[0], loop.waiter[0], libc.clock_ns(MONOTONIC)
    turn["events"], turn["port"], turn["left"] = 0, _NO_PORT, 0
    deadline = started + timeout
    while True:
        if turn["waiting"]:
            count = ready_events(waiter, loop.events, 0)
        else:
            count = await_events(waiter, loop.progress[0], loop.events, deadline)
        _sort_events(loop, count)
        if not turn["waiting"]:
            return 0
        keep_on = _serve_round(loop, data, packets, scratch)
        waiter["last_packet"] = now = libc.clock_ns(MONOTONIC)
        if not keep_on or turn["events"] or now >= min(deadline, started + turn["length"]):
            return 0


class FastPath:
    """An engine's compiled loop, and its other ways into compiled code."""

    def __init__(self, poller: Poller, may_poll: bool) -> None:
        self.progress = new_progress()
        self._sources: dict[int, tuple[FastSource, Callable[[], None]]] = {}
        waiter, turn = new_waiter(poller.fileno(), may_poll), np.zeros(1, _TURN)
        self._waiter, self._turn, self._progress = waiter[0], turn[0], self.progress[0]
        none = np.zeros(0, np.int64)
        self._loop = _Loop(none, none, new_events(), waiter, turn, self.progress)
        self._packed = Packed(self._loop)

    @property
    def idle_seconds(self) -> float:
        return int(self._waiter["idle"]) / 1e9

    @property
    def polling_seconds(self) -> float:
        """The CPU time that went into polling, and not into packets."""
        return int(self._waiter["polling"]) / 1e9

    def let_gather(self, seconds: float) -> None:
        """Sets how long packets may gather at an engine that does not poll."""
        self._waiter["gather"] = round(seconds * 1e9)

    def note_traffic(self, now: float) -> None:
        """Keeps the engine polling after packets that Python has moved."""
        self._waiter["last_packet"] = int(now * 1e9)

    def watch(self, fd: int, source: FastSource, wake: Callable[[], None]) -> None:
        """Serves a socket that the poller watches. `wake` gives the port to the scheduler."""
        if fd not in self._sources:
            self._set_sources(self._sources | {fd: (source, wake)})

    def forget(self, fd: int) -> None:
        if fd in self._sources:
            self._set_sources({other: v for other, v in self._sources.items() if other != fd})

    def wait(self, seconds: float, one_round: bool) -> list[tuple[int, int]]:
        """Does what `Poller.wait` does, and serves the ports in the meantime."""
        scratch, address = prepare(None, 0, in_python=False)
        turn, error = self._turn, None
        turn["length"] = 0 if one_round else _TURN_NANOSECONDS
        try:
            _run(self._packed.address, *read_buffers(), address, int(seconds * 1e9))
        except Exception as raised:
            error = raised
        *_, events, fd, left, behind = turn.item()
        if fd != _NO_PORT:
            source, wake = self._sources[fd]
            assert source.entry
            if error:
                self._count_failure(source.entry, error)
            elif left:
                rest = left_over(source.chain, None, left, self.progress, scratch)
                source.entry.take_over(self._progress["stages"], rest)
            if behind:
                wake()
        return [(fd, flags) for flags, fd in self._loop.events[:events].tolist()]

    def hand_back(self) -> None:
        """Gives the ports that are still readable to the scheduler."""
        turn, readable = self._turn, self._loop.readable
        while turn["waiting"]:
            source, wake = self._sources[readable[turn["head"]]]
            turn["head"], turn["waiting"] = (turn["head"] + 1) % len(readable), turn["waiting"] - 1
            source.status["queued"] = source.status["busy_since"] = 0
            wake()

    def drain(self, source: FastSource) -> float:
        """Serves a port until it has no more. Returns the CPU seconds that have been charged."""
        assert source.entry
        (scratch, address), before = prepare(None, 0, in_python=False), self._start_charging()
        source.status["backlog"], left = FILLING, 0
        try:
            while not left and source.status["backlog"] != DRAINED:
                left = serve(source.address, *read_buffers(), address)
        except Exception as error:
            self._count_failure(source.entry, error)
        if left:
            rest = left_over(source.chain, None, left, self.progress, scratch)
            source.entry.take_over(self._progress["stages"], rest)
        return (int(self._progress["charged"]) - before) / 1e9

    def carry(self, entry: Entry, batch: Batch) -> float:
        """Takes a batch along the open stages. Returns the CPU seconds that have been charged."""
        batch.part = 1
        (scratch, address), before = prepare(batch, len(batch), False), self._start_charging()
        try:
            left = carry(entry.stage.address, batch.data, batch.packets, address)
        except Exception as error:
            self._count_failure(entry, error)
            left = 0
        if left:
            rest = left_over(batch.chain, batch, left, self.progress, scratch)
            entry.take_over(self._progress["stages"], rest)
        return (int(self._progress["charged"]) - before) / 1e9

    def _start_charging(self) -> int:
        self._progress["clock"] = self._progress["cpu_time"] = time.thread_time_ns()
        return int(self._progress["charged"])

    def _count_failure(self, entry: Entry, error: Exception) -> None:
        if self._progress["stages"] < 0:  # A port's own failure is a fault of the engine.
            raise error
        entry.count_failure(self._progress["stages"], int(self._progress["packets"]), error)

    def _set_sources(self, sources: dict[int, tuple[FastSource, Callable[[], None]]]) -> None:
        self.hand_back()
        self._sources, self._turn["head"] = sources, 0
        addresses = np.zeros(max(sources, default=0) + 1, np.int64)
        addresses[list(sources)] = [source.address for source, _ in sources.values()]
        self._loop = self._loop._replace(
            sources=addresses, readable=np.zeros(len(sources), np.int64)
        )
        self._packed.bind(self._loop)
