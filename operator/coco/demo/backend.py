"""Starts the experiment's processes: a sender and three cores of equal size."""

import asyncio
import contextlib
import math
import os
from collections.abc import AsyncIterator, Mapping
from typing import NamedTuple

from coco.control.layout import Layout
from coco.local.backend import LocalBackend
from coco.local.process import CoreProcess
from coco.local.run import RunError
from coco.manifests.resolve import Pool

SENDER, CORES = "sender", ("core-1", "core-2", "core-3")
# The part of a shared CPU that is given to cores. The rest is left for the control loop and for
# other programs, so that a core really gets the fraction that it is promised.
_USABLE = 0.8


class Machine(NamedTuple):
    """How the experiment uses this machine's CPUs."""

    cpus: Mapping[str, int]  # the CPU that each process is pinned to
    capacity: float  # the fraction of a CPU that each core may use; the sender has no limit

    @classmethod
    def here(cls) -> "Machine":
        """Spreads the sender and the three cores evenly over the CPUs that this process may use."""
        cpus, names = sorted(os.sched_getaffinity(0)), (SENDER, *CORES)
        sharing = math.ceil(len(names) / len(cpus))
        places = {
            name: cpus[number * min(len(cpus), len(names)) // len(names)]
            for number, name in enumerate(names)
        }
        return cls(places, 1 if sharing == 1 else _USABLE / sharing)


class DemoBackend(LocalBackend):
    """Begins with a given layout, and keeps the third core running so that no policy waits."""

    def __init__(self, layout: Layout) -> None:
        super().__init__({}, budget=len(CORES) + 1)
        self.layout = layout

    async def load(self) -> tuple[Layout, dict[str, str]]:
        return self.layout, {}

    def token(self, pool: Pool) -> str:
        """All pools have one token, since the sender has its own pool and links to the cores."""
        return super().token(Pool())

    async def remove_unused(self, layout: Layout) -> None:
        if not layout.pools:
            await super().remove_unused(layout)


@contextlib.asynccontextmanager
async def start_cores(machine: Machine, layout: Layout) -> AsyncIterator[DemoBackend]:
    """Starts all four processes side by side, and stops them when the block ends."""
    backend = DemoBackend(layout)
    try:
        for name, cpu in machine.cpus.items():
            capacity = 1 if name == SENDER else machine.capacity
            token = backend.token(Pool())
            backend.processes[name] = await CoreProcess.start(name, token, [cpu], capacity=capacity)
        for name, process in backend.processes.items():
            while not (state := process.state).ready:
                if state.problem:
                    raise RunError(f"{name} {state.problem.message}")
                await asyncio.sleep(0.05)
        yield backend
    finally:
        await backend.close()
