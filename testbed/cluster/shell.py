"""Runs commands, and keeps track of the daemons that the cluster is made of."""

import contextlib
import os
import signal
import subprocess
import time
from pathlib import Path

from testbed.cluster.constants import ACCESS, KUBECONFIG, STATE


class ClusterError(Exception):
    pass


def run(*command, check=True, **options):
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, **options)
    if check and done.returncode:
        output = (done.stdout + done.stderr)[-4000:]
        raise ClusterError(f"{' '.join(words)} ended with status {done.returncode}:\n{output}")
    return done


def kubectl(*arguments, **options):
    own = "--kubeconfig", KUBECONFIG, "--cache-dir", ACCESS / "cache"
    return run(ACCESS / "bin/kubectl", *own, *arguments, **options)


def helm(*arguments, **options):
    return run(ACCESS / "bin/helm", "--kubeconfig", KUBECONFIG, *arguments, **options)


def wait_for(what, check, seconds=120):
    """Returns the first true result of `check`."""
    deadline = time.monotonic() + seconds
    while not (result := check()):
        if time.monotonic() > deadline:
            raise ClusterError(f"waited {seconds} s for {what}; logs are in {STATE / 'logs'}")
        time.sleep(0.25)
    return result


def _birth(pid):
    """Tells a process from a later one with the same id."""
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
    (STATE / "pids" / name).write_text(f"{process.pid} {_birth(process.pid)}")


def daemon_pid(name):
    """None unless the process that was started under this name still runs."""
    pid, _, birth = (STATE / "pids" / name).read_text().partition(" ")
    return int(pid) if pid and _birth(pid) == birth else None


def daemons():
    return [path.name for path in (STATE / "pids").glob("*")]


def stop_daemon(name):
    if pid := daemon_pid(name):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(pid, signal.SIGKILL)
        wait_for(f"{name} to end", lambda: not daemon_pid(name), 60)
    (STATE / "pids" / name).unlink()
