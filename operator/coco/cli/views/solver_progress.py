"""Shows the solver's progress on standard error, once a solve has taken a second."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from rich.live import Live

from coco.cli.views import terminal
from coco.placement.solver.time_limit import Progress

_SECONDS = 1.0


def _line(name: str, latest: Progress, seconds: float) -> str:
    best = "no plan yet" if latest.crossing is None else f"best {latest.crossing:,.1f} MB/s"
    return f"{name}: {latest.stage}, {seconds:.0f} s: {best}, bound {latest.lower_bound:,.1f} MB/s"


@contextlib.contextmanager
def shown(name: str) -> Iterator[Callable[[Progress], None]]:
    """Yields a listener for progress. A thread prints it, since HiGHS can be silent for seconds."""
    console, latest = terminal.console(stderr=True), [Progress("starting", None, 0)]
    done, started = threading.Event(), time.monotonic()

    def show(live: Live | None) -> None:
        while not done.wait(_SECONDS):
            line = _line(name, latest[0], time.monotonic() - started)
            if live:
                live.update(line, refresh=True)
            else:
                console.print(line)

    screen = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False)
    with screen if console.is_terminal else contextlib.nullcontext() as live:
        thread = threading.Thread(target=show, args=[live], daemon=True)
        thread.start()
        try:
            yield lambda progress: latest.__setitem__(0, progress)
        finally:
            done.set()
            thread.join()
