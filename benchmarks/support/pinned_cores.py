"""Cores that are pinned in turn, from the first CPU to the last."""

import contextlib
import os
import tempfile
from itertools import cycle
from pathlib import Path

from testbed.cores import CoreGroup


@contextlib.contextmanager
def pinned_cores(names="ab"):
    cpus = sorted(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as folder, CoreGroup(Path(folder), names) as rig:
        for core, cpu in zip(rig.running(), cycle(cpus)):
            os.sched_setaffinity(core.process.pid, {cpu})
        yield rig
