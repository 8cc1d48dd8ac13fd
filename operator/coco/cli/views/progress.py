"""Shows on standard error that a slow step is under way, such as compiling the packet kernels."""

import contextlib
import time
from collections.abc import Callable, Iterator

from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from coco.cli.views import terminal
from coco.local.kernel_cache import compile_kernels

# Where standard error is a file or a pipe, a line is written this often.
_LINE_SECONDS = 3


@contextlib.contextmanager
def progress(activity: str) -> Iterator[Callable[[str], None]]:
    """Yields a function to call regularly with how far the activity has got.

    A terminal shows one line that is updated and then erased. Other outputs get a line every few
    seconds, and so none for a step that is soon over.
    """
    console = terminal.console(stderr=True)
    if console.is_terminal:
        columns = SpinnerColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
        with Progress(
            *columns, console=console, transient=True, refresh_per_second=4, redirect_stdout=False
        ) as display:
            task = display.add_task(activity)
            yield lambda state: display.update(task, description=f"{activity}: {state}")
        return
    written = time.monotonic()

    def write(state: str) -> None:
        nonlocal written
        if time.monotonic() - written >= _LINE_SECONDS:
            written = time.monotonic()
            console.print(f"{activity}: {state}")

    yield write


async def load_kernels() -> None:
    with progress("Loading the packet kernels, which are compiled on first use") as show:
        await compile_kernels(lambda count: show(f"{count} so far"))
