"""Rejects requests from an operator that has lost the leader election.

Each new leader has a higher term. A core obeys only the highest term that it has seen.
"""

import contextlib
import threading
from pathlib import Path


class Fence:
    """Remembers the highest term, in a file if it has a folder, so that a restart keeps it."""

    def __init__(self, folder: Path | None) -> None:
        self._file = folder / "term" if folder else None
        self._term = 0
        self._lock = threading.Lock()
        with contextlib.suppress(OSError, ValueError):
            self._term = int(self._file.read_text()) if self._file else 0

    def admits(self, term: int) -> bool:
        """Records a request's term, and says whether it is the highest so far."""
        with self._lock:
            if term > self._term:
                self._term = term
                # If saving fails, the leader's next poll after a restart brings the term again.
                with contextlib.suppress(OSError):
                    if self._file:
                        self._file.write_text(str(term))
            return term == self._term
