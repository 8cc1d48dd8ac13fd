"""Starts and stops the cluster's background processes, and keeps their ids and logs in files."""

import contextlib
import os
import signal
import subprocess
from pathlib import Path

from testbed.cluster.constants import STATE
from testbed.cluster.shell import wait_for


def _start_time(pid):
    """Returns when a process started, which tells it from a later process with the same id."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return None if fields[0] == "Z" else f"{boot}/{fields[19]}"


def start_daemon(name, *command):
    for folder in ("logs", "pids"):
        (STATE / folder).mkdir(parents=True, exist_ok=True)
    with (STATE / "logs" / f"{name}.log").open("ab") as log:
        process = subprocess.Popen(
            [str(word) for word in command],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            cwd="/",
            env={"PATH": f"{STATE / 'bin'}:/usr/sbin:/usr/bin:/sbin:/bin"},
            start_new_session=True,
        )
    (STATE / "pids" / name).write_text(f"{process.pid} {_start_time(process.pid)}")


def daemon_pid(name):
    """Returns the id of the process that was started under this name, or None if it has ended."""
    pid, _, started = (STATE / "pids" / name).read_text().partition(" ")
    return int(pid) if pid and _start_time(pid) == started else None


def daemon_names():
    return [path.name for path in (STATE / "pids").glob("*")]


def stop_daemon(name):
    if pid := daemon_pid(name):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(pid, signal.SIGKILL)
        wait_for(f"{name} to end", lambda: not daemon_pid(name), 60)
    (STATE / "pids" / name).unlink()
