"""Fills the cache of compiled kernels, so that the cores do not all compile the same ones."""

import asyncio
import contextlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from coco.local.process import RUNTIME, environment
from coco.local.run import RunError
from coco_elements import kernel_folder
from coco_elements.protocol.plan import digest
from coco_elements.registry import plugins

# Each compiler needs about 300 MB. More than four would only wait for the largest kernel.
_MOST_COMPILERS = 4
_POLL_SECONDS = 0.2


async def compile_kernels(on_progress: Callable[[int], None] = lambda _: None) -> None:
    """Fills the cache, unless that has been done: even a compiler with no work takes a second."""
    marker = _marker()
    if marker and marker.exists():
        return
    await _run_compilers(on_progress)
    if marker:
        with contextlib.suppress(OSError):  # The image's cache is read-only.
            marker.touch()


def _marker() -> Path | None:
    """The file which says that the cache is filled for this source and these plug-ins.

    Should a kernel be missing all the same, the core that needs it compiles it as it starts.
    """
    source = kernel_folder.source_digest(os.environ.get("NUMBA_BOUNDSCHECK", "0") != "0")
    installed = sorted((p.value, p.dist.version if p.dist else "") for p in plugins().values())
    folder = kernel_folder.find(source)
    return folder / f"filled-{digest(f'{source} {installed}')}" if folder else None


async def _run_compilers(on_progress: Callable[[int], None]) -> None:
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
