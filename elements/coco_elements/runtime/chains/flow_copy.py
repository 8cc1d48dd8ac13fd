"""Copies a large flow table to its next owner while packets still flow, as a VM is migrated.

A first pass copies all flows, and each further pass those that have seen a packet since. The
handover then has only the last few to send while it holds packets.
"""

import math
from collections import deque

import numpy as np

from coco_elements.sdk import Bools, Flows, FlowTable, Int64s

# Copying or removing so many flows takes about half a millisecond, for which packets wait.
CHUNK = 2048
_ROWS_SCANNED = 8 * CHUNK
_UNCONFIRMED_CHUNKS = 2
# The first flows cost the receiver far more, since each makes it touch new pages of its indexes. So
# chunks start with one flow, go one at a time, and grow by this factor.
_GROWTH = 1.2
# Traffic may change flows as fast as they are copied. So the handover also starts once a pass is no
# smaller than this fraction of the one before.
_LEAST_GAIN = 0.9
_NO_ROWS = np.zeros(0, np.int64)


class FlowCopy:
    """The flows of some buckets of one chain, on their way to one core. They do not expire."""

    def __init__(self, table: FlowTable, chain: str, buckets: Bools, mark: int) -> None:
        """`mark` is from `FlowTable.watch`."""
        self.caught_up = False
        self.chunks = 0  # sent so far
        self._table, self._chain, self._buckets, self._mark = table, chain, buckets, mark
        self._scanned = 0
        self._last_pass = math.inf  # the number of its flows; infinite during the first
        self._size = 1.0
        self._pending = _NO_ROWS
        self._unconfirmed: deque[Int64s] = deque()

    def next_chunk(self) -> Flows | None:
        """Returns None while there is nothing to send, or no credit."""
        if len(self._unconfirmed) >= (_UNCONFIRMED_CHUNKS if self._size == CHUNK else 1):
            return None
        if not len(self._pending):
            if self._scanned < self._table.used and self._last_pass == math.inf:
                start, self._scanned = self._scanned, self._scanned + _ROWS_SCANNED
                self._pending = self._table.scan(self._chain, self._buckets, start, self._scanned)
            else:
                changed = self._table.changed_rows(self._mark)
                self.caught_up |= len(changed) >= max(CHUNK, _LEAST_GAIN * self._last_pass)
                self._last_pass = max(len(changed), CHUNK)
                if len(changed) < CHUNK:
                    self.caught_up |= not self._unconfirmed
                    return None
                self._pending = changed
        size, self._size = int(self._size), min(CHUNK, self._size * _GROWTH)
        rows, self._pending = self._pending[:size], self._pending[size:]
        self._unconfirmed.append(rows)
        self.chunks += 1
        return self._table.read_rows(self._chain, self._buckets, rows)

    def confirm(self, chunks: int) -> None:
        """Notes how many chunks the receiver has stored."""
        while self._unconfirmed and self.chunks - len(self._unconfirmed) < chunks:
            self._unconfirmed.popleft()

    def rest(self) -> Flows:
        """Returns the flows that the receiver may lack in their present state."""
        parts = self._table.changed_rows(self._mark), self._pending, *self._unconfirmed
        return self._table.read_rows(self._chain, self._buckets, np.unique(np.concatenate(parts)))

    def stop(self) -> None:
        self._table.unwatch(self._chain, self._mark)


class FlowRemoval:
    """Takes some buckets' flows out of a table, a few at a time. They are hidden until then."""

    def __init__(self, table: FlowTable, chain: str, buckets: Bools) -> None:
        self.done = False
        self._table, self._chain, self._buckets = table, chain, buckets
        self._scanned = 0
        table.hidden(chain)[buckets] = True

    def take_some(self) -> Flows:
        table, start = self._table, self._scanned
        rows = table.scan(self._chain, self._buckets, start, start + _ROWS_SCANNED)[:CHUNK]
        self._scanned = int(rows[-1]) + 1 if len(rows) == CHUNK else start + _ROWS_SCANNED
        if self._scanned >= table.used:
            self.done = True
            table.hidden(self._chain)[self._buckets] = False
        return table.take_rows(rows)
