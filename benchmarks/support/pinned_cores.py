"""Starts cores for a benchmark, and pins them to the CPUs in round-robin order."""

import contextlib
import os
import tempfile
from itertools import cycle
from pathlib import Path

from testbed.cores import CoreGroup


@contextlib.contextmanager
def pinned_cores(names="ab", flags=()):
    cpus = sorted(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as folder, CoreGroup(Path(folder), names, *flags) as group:
        for core, cpu in zip(group.running(), cycle(cpus)):
            os.sched_setaffinity(core.process.pid, {cpu})
        yield group
