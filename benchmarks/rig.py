"""Two cores, a and b, each on a CPU of its own."""

import contextlib
import os
import tempfile
from pathlib import Path

from tests.support.cores import Rig


@contextlib.contextmanager
def pinned_rig():
    cpus = sorted(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), "ab") as rig:
        for core, cpu in zip(rig.running(), (cpus[0], cpus[-1]), strict=True):
            os.sched_setaffinity(core.process.pid, {cpu})
        yield rig
