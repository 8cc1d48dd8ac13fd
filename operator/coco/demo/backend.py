"""The test stand: a sender and three equal cores, all started before any packet is sent."""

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
# The rest of a CPU that cores share goes into switching between them.
_USABLE = 0.9


class Machine(NamedTuple):
    cpus: Mapping[str, int]  # by core
    capacity: float  # the fraction of a CPU that each core but the sender is

    @classmethod
    def here(cls) -> "Machine":
        """The sender, with the loop that runs beside it, counts as a fourth core."""
        cpus, names = sorted(os.sched_getaffinity(0)), (SENDER, *CORES)
        sharing = math.ceil(len(names) / len(cpus))
        places = {
            name: cpus[number * min(len(cpus), len(names)) // len(names)]
            for number, name in enumerate(names)
        }
        return cls(places, 1 if sharing == 1 else _USABLE / sharing)


class DemoBackend(LocalBackend):
    """Begins with a given layout. It keeps its third core ready, so that no policy waits for it."""

    def __init__(self) -> None:
        super().__init__({}, budget=len(CORES) + 1)
        self.layout = Layout()

    async def load(self) -> tuple[Layout, dict[str, str]]:
        return self.layout, {}

    def token(self, pool: Pool) -> str:
        """The sender is in a pool of its own, and yet links to the cores."""
        return super().token(Pool())

    async def remove_unused(self, layout: Layout) -> None:
        if not layout.pools:
            await super().remove_unused(layout)


@contextlib.asynccontextmanager
async def set_up(machine: Machine) -> AsyncIterator[DemoBackend]:
    stand = DemoBackend()
    try:
        for name, cpu in machine.cpus.items():
            capacity = 1 if name == SENDER else machine.capacity
            token = stand.token(Pool())
            stand.processes[name] = await CoreProcess.start(name, token, [cpu], capacity=capacity)
        for name, process in stand.processes.items():
            while not (state := process.state).ready:
                if state.problem:
                    raise RunError(f"{name} {state.problem.message}")
                await asyncio.sleep(0.05)
        yield stand
    finally:
        await stand.close()
