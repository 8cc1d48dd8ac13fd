"""Writes elements' records as lines of JSON, on a thread, so that a slow reader stalls nothing."""

import json
import os
import queue
import threading
from collections.abc import Iterable, Iterator, Mapping

from coco_elements.sdk import Record

_MAX_WAITING = 1_000_000


def _with_pods(
    records: Iterable[Record], names: Mapping[str, Mapping[str, str]]
) -> Iterator[Record]:
    """Names the attached pod that a record is about, and its peer if that is attached too."""
    for record in records:
        by_address = names.get(str(record.get("chain")), {}) if isinstance(record, dict) else {}
        ends = (str(record.get(end)) for end in ("src", "dst") if by_address)
        pods = [by_address[address] for address in ends if address in by_address]
        yield record | dict(zip(("pod", "peerPod"), pods, strict=False)) if pods else record


class RecordWriter:
    """A bounded queue of log records, and the thread that writes them to a file."""

    def __init__(self, fd: int | None) -> None:
        self._fd = fd
        # By chain and address. It is replaced and never changed, since queued records refer to it.
        self.pod_names: Mapping[str, Mapping[str, str]] = {}
        self._queue: queue.SimpleQueue[tuple[Iterable[Record], int] | None] = queue.SimpleQueue()
        # Each counter is written by only one thread, so no lock is needed.
        self._accepted = self._refused = self._finished = self._failed = 0
        self._thread = threading.Thread(target=self._write, daemon=True)
        self._thread.start()

    @property
    def lost(self) -> int:
        """How many records were dropped because the queue was full or a write failed."""
        return self._refused + self._failed

    def log(self, records: Iterable[Record], count: int) -> None:
        if self._fd is None:
            return
        if self._accepted - self._finished > _MAX_WAITING:
            self._refused += count
        else:
            self._accepted += count
            names = self.pod_names
            self._queue.put((_with_pods(records, names) if names else records, count))

    def close(self, seconds: float) -> None:
        """Waits up to so many seconds for the queued records to be written."""
        self._queue.put(None)
        self._thread.join(seconds)

    def _write(self) -> None:
        while self._fd is not None and (entry := self._queue.get()):
            records, count = entry
            written = 0
            try:
                # One write for each line keeps lines whole when cores share a file. It also
                # releases the GIL, so the engine can run.
                for record in records:
                    os.write(self._fd, json.dumps(record).encode() + b"\n")
                    written += 1
            except (OSError, TypeError, ValueError):
                self._failed += count - written
            self._finished += count
