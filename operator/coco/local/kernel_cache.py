"""Fills the cache of compiled kernels before any core starts."""

import asyncio

from coco.local.process import RUNTIME, environment
from coco.local.run import RunError


async def compile_kernels() -> None:
    """Fills the cache once, where each core would otherwise do the same work."""
    process = await asyncio.create_subprocess_exec(*RUNTIME, "--compile", env=environment())
    if await process.wait():
        raise RunError("the runtime cannot be loaded")
