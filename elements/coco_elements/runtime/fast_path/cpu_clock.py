"""The thread's CPU time, mostly without the system call that Linux needs to tell it.

That call costs more than an element spends on a packet. The monotonic clock needs none, and runs at
the same rate for as long as the thread keeps its CPU. So Linux is asked only after a gap that is
long enough for another process to have run, and otherwise once in a while.
"""

import time
from typing import Any

from coco_elements.ports.sockets import libc
from coco_elements.sdk import inline

MONOTONIC, _THREAD_CLOCK = time.CLOCK_MONOTONIC, time.CLOCK_THREAD_CPUTIME_ID
# In nanoseconds, as all times here are.
_LONG_GAP, _LONGEST_UNCHECKED = 20_000, 1_000_000
# The fields that a record needs to be a clock.
CLOCK_FIELDS = [
    ("read_at", "i8"),  # the monotonic time of the last reading
    ("checked_at", "i8"),  # and of the last one for which Linux was asked
    ("off_cpu", "i8"),  # by how much the CPU time was then behind the monotonic time
    ("cpu_time", "i8"),  # the last reading
]


@inline
def cpu_time(clock: Any) -> int:
    """Never goes back, and is never ahead by more than the short gaps of the last millisecond."""
    now = libc.clock_ns(MONOTONIC)
    if now - clock["read_at"] > _LONG_GAP or now - clock["checked_at"] > _LONGEST_UNCHECKED:
        used = libc.clock_ns(_THREAD_CLOCK)
        clock["checked_at"] = now = libc.clock_ns(MONOTONIC)
        clock["off_cpu"] = now - used
    clock["read_at"], clock["cpu_time"] = now, max(clock["cpu_time"], now - clock["off_cpu"])
    return int(clock["cpu_time"])
