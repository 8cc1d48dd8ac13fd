"""A core of several CPUs is one process for each, since an interpreter can use only one.

They live and die together, so that the kubelet sees one container that works or does not.
"""

import contextlib
import os
import threading


class Siblings:
    def __init__(self, count: int) -> None:
        """Returns once in each process. There must be no thread yet."""
        self.number = 0
        self._children: list[int] = []
        self._watchers: list[threading.Thread] = []
        life_line, held = os.pipe()
        for number in range(1, count):
            if pid := os.fork():
                self._children.append(pid)
                continue
            self.number, self._children = number, []
            os.close(held)
            threading.Thread(target=_end_with_first, args=[life_line], daemon=True).start()
            return
        for pid in self._children:
            self._watchers.append(threading.Thread(target=_end_if_failed, args=[pid], daemon=True))
            self._watchers[-1].start()

    def pass_on(self, signal: int) -> None:
        for pid, watcher in zip(self._children, self._watchers, strict=True):
            with contextlib.suppress(ProcessLookupError):
                if watcher.is_alive():
                    os.kill(pid, signal)

    def wait(self) -> None:
        for watcher in self._watchers:
            watcher.join()


def _end_with_first(life_line: int) -> None:
    os.read(life_line, 1)
    os._exit(1)


def _end_if_failed(pid: int) -> None:
    if os.waitpid(pid, 0)[1]:
        os._exit(1)
