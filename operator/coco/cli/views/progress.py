"""Shows progress while the packet kernels are compiled."""

import asyncio

from coco.cli.views import terminal
from coco.local.kernel_cache import compile_kernels

_SLOW_SECONDS = 3


async def load_kernels() -> None:
    note = "Compiling the packet kernels; this happens once."
    slow = asyncio.get_running_loop().call_later(_SLOW_SECONDS, terminal.console(True).print, note)
    await compile_kernels()
    slow.cancel()
