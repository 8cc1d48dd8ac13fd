"""A core as a child process."""

import asyncio
import contextlib
import json
import os
import sys
from pathlib import Path

from coco.api.status import Problem
from coco.control.backend import CoreState
from coco_elements.plan import Peer

LOOPBACK = "127.0.0.1"
RUNTIME = (sys.executable, "-P", "-m", "coco_elements.runtime")
_STOP_SECONDS = 30


def environment() -> dict[str, str]:
    # numpy's thread pool would only spin on the one CPU that a core has.
    return {**os.environ, "OPENBLAS_NUM_THREADS": "1"}


class CoreProcess:
    """It stops when its standard input closes, so none outlives its parent."""

    def __init__(self, process: asyncio.subprocess.Process, cpu: int | None) -> None:
        self.cpu = cpu
        self.pid = process.pid
        self._process = process
        self._ports = asyncio.create_task(self._read_ports())

    @classmethod
    async def start(
        cls,
        name: str,
        token: str,
        cpu: int | None,
        address: str = LOOPBACK,
        records: Path | None = None,
        capacity: float = 1,
    ) -> "CoreProcess":
        arguments = ["--child", "--name", name, "--control-port=0", "--link-port=0"]
        arguments.append(f"--capacity={capacity}")
        arguments += ["--port-address", address, *(["--records", str(records)] if records else [])]
        process = await asyncio.create_subprocess_exec(
            *RUNTIME,
            *arguments,
            *([] if cpu is None else [f"--cpu={cpu}"]),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=environment() | {"COCO_TOKEN": token},
            # Ctrl-C is for the parent, which then stops the cores in good order.
            start_new_session=True,
        )
        return cls(process, cpu)

    @property
    def state(self) -> CoreState:
        if (code := self._process.returncode) is not None:
            return CoreState(problem=Problem("CoreExited", f"exited with status {code}"))
        if not self._ports.done() or not (ports := self._ports.result()):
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

    async def _read_ports(self) -> dict[str, int]:
        assert self._process.stdout
        ports: dict[str, int] = json.loads(await self._process.stdout.readline() or "{}")
        return ports
