"""What the tests of real cores share."""

import contextlib
import signal
from pathlib import Path

from testbed.cores import until


@contextlib.contextmanager
def frozen(process):
    """The process does not run within the block."""
    process.send_signal(signal.SIGSTOP)
    try:
        until(lambda: "T (stopped)" in Path(f"/proc/{process.pid}/status").read_text())
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def rings_of(core):
    """How many rings of links the core has mapped."""
    return Path(f"/proc/{core.process.pid}/maps").read_text().count("memfd:coco-link")


def unread_bytes(core):
    """What waits in each TCP connection that other cores have to the core."""
    rows = map(str.split, Path("/proc/net/tcp").read_text().splitlines()[1:])
    port, established = f":{core.ports['link']:04X}", "01"
    return [int(r[4][-8:], 16) for r in rows if r[1].endswith(port) and r[3] == established]


def connections_to(core):
    return len(unread_bytes(core))


def reordered(pool):
    stages = (stage for report in pool.chains().values() for stage in report.stages.values())
    return sum(stage.events.get("reordered", 0) for stage in stages)
