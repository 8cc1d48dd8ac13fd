"""Forks one engine process for each CPU of a core, since a Python interpreter can use only one.

If one process fails, all exit, so that the kubelet sees a container that either works or does not.
"""

import contextlib
import os
import threading


class EngineProcesses:
    """The engine processes of a core. `number` tells which one this is, and 0 is the parent."""

    def __init__(self, count: int) -> None:
        """Forks, and so returns once in each process. No thread may have been started yet."""
        self.number = 0
        self._children: list[int] = []
        self._watchers: list[threading.Thread] = []
        read_end, write_end = os.pipe()
        for number in range(1, count):
            if pid := os.fork():
                self._children.append(pid)
                continue
            self.number, self._children = number, []
            os.close(write_end)
            threading.Thread(target=_exit_with_parent, args=[read_end], daemon=True).start()
            return
        for pid in self._children:
            self._watchers.append(
                threading.Thread(target=_exit_if_child_fails, args=[pid], daemon=True)
            )
            self._watchers[-1].start()

    def forward_signal(self, signal: int) -> None:
        """Sends a signal to the children that are still running."""
        for pid, watcher in zip(self._children, self._watchers, strict=True):
            with contextlib.suppress(ProcessLookupError):
                if watcher.is_alive():
                    os.kill(pid, signal)

    def wait(self) -> None:
        for watcher in self._watchers:
            watcher.join()


def _exit_with_parent(read_end: int) -> None:
    """The read returns when the parent has exited, since only it holds the pipe's other end."""
    os.read(read_end, 1)
    os._exit(1)


def _exit_if_child_fails(pid: int) -> None:
    if os.waitpid(pid, 0)[1]:
        os._exit(1)
