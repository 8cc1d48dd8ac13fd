"""How an engine waits for its sockets: by polling, by sleeping, or by letting packets gather.

An engine with a CPU of its own polls while traffic flows. Any other sleeps. Above 10 kpps it first
lets packets gather for a moment, as a network card coalesces interrupts, because waking up costs
more than several packets do.
"""

import platform
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from coco_elements.ports.sockets import libc
from coco_elements.runtime.fast_path.cpu_clock import MONOTONIC, cpu_time
from coco_elements.sdk import inline, records

# All times here are in nanoseconds. Polling goes on for this long after the last packet.
POLL_TIME = 20_000_000
# If other processes take a quarter of one window while the engine polls, its CPU is not its own
# after all, and it does not poll for a while.
_WINDOW, _PAUSE = 100_000_000, 1_000_000_000
# Packets gather only after a window in which there was one in every such interval.
_GATHER_WINDOW, _GATHER_INTERVAL = 10_000_000, 100_000

# struct epoll_event, which has no padding on x86-64.
_EVENT = np.dtype([("events", "u4"), ("data", "u8")], align=platform.machine() != "x86_64")
_WAITER = np.dtype(
    [
        ("epoll", "i8"),
        ("may_poll", "i8"),
        ("gather", "i8"),  # how long packets may gather
        ("last_packet", "i8"),  # when one last came
        ("idle", "i8"),  # the time spent waiting, in either way
        ("polling", "i8"),  # the CPU time spent on polling
        ("window_end", "i8"),
        ("lost", "i8"),  # what other processes have taken of this window
        ("paused_until", "i8"),
        ("count_since", "i8"),
        ("frames", "i8"),  # since then
        ("gathering", "i8"),
    ]
)
Events = Annotated[NDArray[Any], records(_EVENT)]
Waiter = Annotated[NDArray[Any], records(_WAITER)]  # an array of one record


def new_events() -> Events:
    return np.zeros(256, _EVENT)


def new_waiter(epoll: int, may_poll: bool) -> Waiter:
    waiter = np.zeros(1, _WAITER)
    waiter["epoll"], waiter["may_poll"] = epoll, may_poll
    return waiter


@inline
def ready_events(waiter: Any, events: Events, milliseconds: int) -> int:
    address = libc.address_of(events)
    return max(0, libc.epoll_wait(waiter["epoll"], address, len(events), milliseconds))


@inline
def _poll(waiter: Any, clock: Any, events: Events, since: int, until: int) -> int:
    before, now, count = cpu_time(clock), since, 0
    while not count and now < until:
        count = ready_events(waiter, events, 0)
        if not count:
            libc.sched_yield(0)
        cpu_time(clock)
        now = clock["read_at"]
    used = clock["cpu_time"] - before
    waiter["polling"] += used
    if now > waiter["window_end"]:
        waiter["window_end"], waiter["lost"] = now + _WINDOW, 0
    # One long interruption says nothing about the next, so no single one ends the polling.
    waiter["lost"] += min(now - since - used, _WINDOW // 16)
    if waiter["lost"] > _WINDOW // 4:
        waiter["paused_until"] = now + _PAUSE
    return count


@inline
def await_events(waiter: Any, clock: Any, events: Events, deadline: int) -> int:
    """Waits until a socket is ready or the deadline has come. Returns the number of events."""
    now = since = libc.clock_ns(MONOTONIC)
    if now >= deadline:
        return ready_events(waiter, events, 0)
    if now - waiter["count_since"] >= _GATHER_WINDOW:
        waiter["gathering"] = waiter["frames"] * _GATHER_INTERVAL >= now - waiter["count_since"]
        waiter["count_since"], waiter["frames"] = now, 0
    count, poll_until = 0, min(deadline, waiter["last_packet"] + POLL_TIME)
    if waiter["may_poll"] and waiter["paused_until"] <= now < poll_until:
        count = _poll(waiter, clock, events, now, poll_until)
    elif waiter["gathering"] and waiter["gather"] and not waiter["may_poll"]:
        count = ready_events(waiter, events, 0)
        if not count:  # Packets that are waiting already do not wait for more.
            libc.usleep(waiter["gather"] // 1000)
    if not count:
        left = max(0, deadline - libc.clock_ns(MONOTONIC))
        count = ready_events(waiter, events, (left + 999_999) // 1_000_000)
    waiter["idle"] += libc.clock_ns(MONOTONIC) - since
    return count
