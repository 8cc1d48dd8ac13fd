"""Keeps a deposed operator out: each leader has a higher term, and the highest seen holds."""

import contextlib
import threading
from pathlib import Path


class Fence:
    def __init__(self, folder: Path | None) -> None:
        self._file = folder / "term" if folder else None
        self._term = 0
        self._lock = threading.Lock()
        with contextlib.suppress(OSError, ValueError):
            self._term = int(self._file.read_text()) if self._file else 0

    def admits(self, term: int) -> bool:
        with self._lock:
            if term > self._term:
                self._term = term
                # If it cannot be saved, the leader's next poll says it again.
                with contextlib.suppress(OSError):
                    if self._file:
                        self._file.write_text(str(term))
            return term == self._term
