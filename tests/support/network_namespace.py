"""An empty network namespace that needs no name and no clean-up on the host."""

import contextlib
import os
import shutil
import subprocess

from coco.agent.sandboxes import Sandbox
from testbed.cluster.shell import run


@contextlib.contextmanager
def create():
    """Yields the `Sandbox` of a process that holds the namespace until the block ends."""
    command = "unshare", "--net", "sh", "-c", "echo; exec cat"
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        try:
            holder.stdout.readline()
            yield Sandbox.of(holder.pid)
        finally:
            holder.kill()


def unmet_requirement(*programs):
    installed = all(map(shutil.which, ("unshare", *programs)))
    if os.geteuid() or not installed or run("unshare", "--net", "true", check=False).returncode:
        return f"it needs root, network namespaces and {' and '.join(programs)}"
    return None
