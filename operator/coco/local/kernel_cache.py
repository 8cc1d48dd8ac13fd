"""Fills the cache of compiled kernels, so that the cores do not all compile the same ones."""

import asyncio
import contextlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from coco.local.process import RUNTIME, environment
from coco.local.run import RunError

# Each compiler needs about 300 MB, and with more than four the largest kernel sets the pace.
_MOST_COMPILERS = 4
_POLL_SECONDS = 0.2


async def compile_kernels(on_progress: Callable[[int], None] = lambda _: None) -> None:
    """Runs one compiler for each CPU, and reports how many kernels they have started on.

    The compilers divide the work through a shared folder, which `coco_elements.sdk.jit` describes.
    """
    count = min(len(os.sched_getaffinity(0)), _MOST_COMPILERS)
    async with contextlib.AsyncExitStack() as stack:
        claims = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="coco-claims-")))
        variables = environment() | {"COCO_KERNEL_CLAIMS": str(claims)}
        exits = []
        for _ in range(count):
            compiler = await asyncio.create_subprocess_exec(*RUNTIME, "--compile", env=variables)
            stack.push_async_callback(_stop, compiler)
            exits.append(asyncio.create_task(compiler.wait()))
        while (await asyncio.wait(exits, timeout=_POLL_SECONDS))[1]:
            on_progress(_count_files(claims))
        if any(status.result() for status in exits):
            raise RunError("the packet kernels cannot be compiled")


def _count_files(folder: Path) -> int:
    return sum(1 for _ in folder.iterdir())


async def _stop(compiler: asyncio.subprocess.Process) -> None:
    with contextlib.suppress(ProcessLookupError):
        compiler.terminate()
    await compiler.wait()
