"""Starts and stops a core as a child process."""

import asyncio
import contextlib
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from coco.api.status import Problem
from coco.control.backend import CoreState
from coco_elements.protocol.plan import POLL_VARIABLE, Peer, engine_name

LOOPBACK = "127.0.0.1"
RUNTIME = (sys.executable, "-P", "-m", "coco_elements.runtime")
_STOP_SECONDS = 30


def environment() -> dict[str, str]:
    # numpy's thread pool would only spin on the one CPU that a core has.
    return {**os.environ, "OPENBLAS_NUM_THREADS": "1"}


class CoreProcess:
    """A core's process. It exits when its standard input closes, as when its parent dies."""

    def __init__(self, process: asyncio.subprocess.Process, name: str, cpus: Sequence[int]) -> None:
        self.cpus = cpus
        self._engines = [engine_name(name, number) for number in range(len(cpus) or 1)]
        self.pid = process.pid
        self._process = process
        self._ports = asyncio.create_task(self._read_ports())

    @classmethod
    async def start(
        cls,
        name: str,
        token: str,
        cpus: Sequence[int],
        address: str = LOOPBACK,
        records: Path | None = None,
        capacity: float = 1,
        poll: bool = False,
    ) -> "CoreProcess":
        """Starts an engine pinned to each CPU, or one unpinned engine if no CPU is given."""
        arguments = ["--child", "--name", name, "--control-port=0", "--link-port=0"]
        arguments += [f"--capacity={capacity}", f"--engines={len(cpus) or 1}"]
        arguments += ["--port-address", address, *(["--records", str(records)] if records else [])]
        process = await asyncio.create_subprocess_exec(
            *RUNTIME,
            *arguments,
            *(f"--cpu={cpu}" for cpu in cpus),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=environment() | {"COCO_TOKEN": token, POLL_VARIABLE: str(int(poll))},
            # Only the parent gets Ctrl-C, and it then stops the cores cleanly.
            start_new_session=True,
        )
        return cls(process, name, cpus)

    @property
    def state(self) -> CoreState:
        return self._state_of(self._engines[0])

    @property
    def states(self) -> dict[str, CoreState]:
        return {engine: self._state_of(engine) for engine in self._engines}

    def _state_of(self, engine: str) -> CoreState:
        if (code := self._process.returncode) is not None:
            return CoreState(problem=Problem("CoreExited", f"exited with status {code}"))
        if not self._ports.done() or not (ports := self._ports.result().get(engine)):
            return CoreState()
        control, link = (Peer(host=LOOPBACK, port=ports[name]) for name in ("control", "link"))
        return CoreState(control, link, "local", ready=True)

    async def stop(self) -> None:
        assert self._process.stdin
        self._process.stdin.close()
        try:
            await asyncio.wait_for(self._process.wait(), _STOP_SECONDS)
        except TimeoutError:
            with contextlib.suppress(ProcessLookupError):
                self._process.kill()
            await self._process.wait()

    async def _read_ports(self) -> dict[str, dict[str, int]]:
        assert self._process.stdout
        ports: dict[str, dict[str, int]] = {}
        for _ in self._engines:
            ports |= json.loads(await self._process.stdout.readline() or "{}")
        return ports
