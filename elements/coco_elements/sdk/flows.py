"""The flow table, which keeps a bounded amount of state for each flow.

Each row records its chain and its bucket, so that a handover can move it to another replica.
"""

import secrets
import time
from collections import defaultdict
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from coco_elements.configs.base import FlowConfig
from coco_elements.protocol.plan import BUCKETS
from coco_elements.sdk.batch import Batch, Packets, extra_segments
from coco_elements.sdk.headers import HAS_ADDRESSES, flow_hash
from coco_elements.sdk.jit import Bools, Bytes, Int32s, Int64s, inline, kernel, records, wide
from coco_elements.sdk.octets import AHEAD, prefetch
from coco_elements.sdk.steps import Scratch, Step, scratch_for, unpack

NO_FLOW = -1  # the frame is not IP, or its flow is unknown and was not to be added
TABLE_FULL = -2

# A flow's key. `src` is the side that sent the first packet. An element may set `idle` to the
# seconds of silence after which the flow ends; 0 means the config's `idle_seconds`.
KEY = np.dtype(
    [(name, "i8") for name in ("src_high", "src_low", "dst_high", "dst_low")]
    + [("seen", "f8"), ("idle", "f4"), ("src_port", "u2"), ("dst_port", "u2")]
    + [("chain", "i4"), ("next", "i4"), ("slot", "i4")]
    + [("bucket", "i2"), ("protocol", "u1"), ("version", "u1")]
)
Keys = Annotated[NDArray[Any], records(KEY)]

# The items of a table's `meta`: the rows ever used, the first free row, the hash seed, the number
# of flows, and the row where the last sweep stopped. Links to rows are stored as the row number
# plus one, so that zeroed memory is an empty table.
_USED, _FREE, _SEED, _COUNT, _SWEPT = range(5)
# How many rows one sweep for idle flows looks at. This keeps the pause under a millisecond.
_SWEEP = 1 << 17
# What the look-up step does for a packet, as `Scratch.wanted` tells it.
FIND, ADD, SKIP = range(3)


class Flows(NamedTuple):
    """Rows taken out of a table. `seen` is in seconds before they were taken."""

    keys: Keys
    state: NDArray[Any]


class _Table(NamedTuple):
    """The arrays of a flow table, which is a hash table with a linked list for each slot."""

    heads: Int32s  # the first row of each slot
    keys: Keys
    meta: Int64s  # indexed by _USED, _FREE and so on
    state: Bytes


class Changes(NamedTuple):
    """Which rows of one chain have changed, for a handover that copies them ahead."""

    marks: Bytes  # for each bucket; 0 if nobody watches it
    rows: Bytes  # the mark of each row that has changed, or 0


class _ChainsTable(NamedTuple):
    table: _Table
    chain: int
    changes: Changes


@inline
def touch(keys: Keys, changes: Changes, row: int, now: float) -> None:
    """Notes that a flow has seen a packet. `look_up` does this for the rows that it finds."""
    keys[row]["seen"], mark = now, changes.marks[keys[row]["bucket"] & BUCKETS - 1]
    if mark:
        changes.rows[row] = mark


@inline
def _side(key: Any, flow: Any) -> int:
    """Returns 0 if `flow` has the direction of `key`, 1 for a reply, and -1 for another flow."""
    if key["protocol"] != flow["protocol"] or key["version"] != flow["version"]:
        return -1
    # An ICMP error has the bucket of the flow that it is about, and is kept with that flow.
    if key["bucket"] != flow["bucket"]:
        return -1
    first = (key["src_low"], key["src_high"], wide(key["src_port"]))
    second = (key["dst_low"], key["dst_high"], wide(key["dst_port"]))
    source = (flow["src_low"], flow["src_high"], wide(flow["src_port"]))
    target = (flow["dst_low"], flow["dst_high"], wide(flow["dst_port"]))
    if first == source and second == target:
        return 0
    return 1 if first == target and second == source else -1


@inline
def _slot(table: _Table, chain: int, flow: Any) -> int:
    return flow_hash(flow, table.meta[_SEED] ^ chain) & len(table.heads) - 1


@inline
def _find(table: _Table, chain: int, flow: Any, slot: int, add: bool) -> tuple[int, int, bool]:
    """Returns the flow's row, its side, and whether the row has just been added."""
    heads, keys, meta, _ = table
    row = heads[slot] - 1
    while row >= 0:
        side = _side(keys[row], flow) if keys[row]["chain"] == chain else -1
        if side >= 0:
            return row, side, False
        row = keys[row]["next"] - 1
    if not add:
        return NO_FLOW, 0, False
    if meta[_FREE]:
        row = meta[_FREE] - 1
        meta[_FREE] = keys[row]["next"]
    elif meta[_USED] < len(keys):
        row = meta[_USED]
        meta[_USED] += 1
    else:
        return TABLE_FULL, 0, False
    key = keys[row]
    key["src_high"], key["src_low"] = flow["src_high"], flow["src_low"]
    key["dst_high"], key["dst_low"] = flow["dst_high"], flow["dst_low"]
    key["src_port"], key["dst_port"] = flow["src_port"], flow["dst_port"]
    key["protocol"], key["version"] = flow["protocol"], flow["version"]
    key["bucket"], key["chain"], key["idle"] = flow["bucket"], chain, 0
    key["slot"], key["next"] = slot, heads[slot]
    heads[slot] = row + 1
    meta[_COUNT] += 1
    return row, 0, True


@kernel
def _look_up(state: int, data: Bytes, flows: Packets, scratch: int) -> int:
    """Fills `rows` and `sides`, and returns how many packets found the table full."""
    (table, chain, changes), working = unpack(state, _ChainsTable), unpack(scratch, Scratch)
    heads, keys, _meta, states = table
    rows, sides, wanted, now = working.rows, working.sides, working.wanted, working.batch[0]["now"]
    # Until a flow's row is known, `rows` holds its slot.
    for i in range(len(flows)):
        rows[i] = _slot(table, chain, flows[i])
        prefetch(heads, rows[i])
    refused, state_size = 0, len(states) // len(keys)
    for i in range(len(flows)):
        if i + AHEAD < len(flows):
            first = wide(heads[rows[i + AHEAD]]) - 1
            prefetch(keys, first)
            prefetch(states, first * state_size)
        row, side = NO_FLOW, 0
        if flows[i]["flags"] & HAS_ADDRESSES and wanted[i] != SKIP:
            row, side, _ = _find(table, chain, flows[i], rows[i], wanted[i] == ADD)
        if row >= 0:
            touch(keys, changes, row, now)
        elif row == TABLE_FULL:
            refused += 1 + extra_segments(flows[i])
        rows[i], sides[i] = row, side
    return refused


class _Insertion(NamedTuple):
    chain: int
    now: float
    overwrite: bool  # A flow that is here already keeps its row, and takes the given times.


@kernel
def _insert(table: _Table, how: _Insertion, given: Keys, rows: Int32s) -> None:
    """Adds flows from another table. A flow that is not taken gets TABLE_FULL in `rows`."""
    (chain, now, overwrite), keys = how, table.keys
    for i in range(len(given)):
        rows[i] = _slot(table, chain, given[i])
        prefetch(table.heads, rows[i])
    for i in range(len(given)):
        if i + AHEAD < len(given):
            prefetch(keys, wide(table.heads[rows[i + AHEAD]]) - 1)
        row, _, added = _find(table, chain, given[i], rows[i], True)
        taken = added or (overwrite and row >= 0)
        if taken:
            keys[row]["seen"], keys[row]["idle"] = now - given[i]["seen"], given[i]["idle"]
        rows[i] = row if taken else TABLE_FULL


@kernel
def _sweep(table: _Table, now: float, idle: float, rows: Int64s) -> int:
    """Looks at the next `len(rows)` rows, lists the idle ones in `rows`, and returns how many."""
    keys, meta = table.keys, table.meta
    count, row = 0, meta[_SWEPT]
    for _ in range(len(rows)):
        row = row + 1 if row + 1 < meta[_USED] else 0
        key = keys[row]
        if key["chain"] and now - key["seen"] > (key["idle"] or idle):
            rows[count] = row
            count += 1
    meta[_SWEPT] = row
    return count


@kernel
def _remove(table: _Table, rows: Int64s) -> None:
    """Unlinks rows from their slots, and puts them on the free list."""
    heads, keys, meta, _ = table
    for row in rows:
        key = keys[row]
        before = heads[key["slot"]] - 1
        if before == row:
            heads[key["slot"]] = key["next"]
        else:
            while keys[before]["next"] - 1 != row:
                before = keys[before]["next"] - 1
            keys[before]["next"] = key["next"]
        key["chain"], key["next"] = 0, meta[_FREE]
        meta[_FREE] = row + 1
    meta[_COUNT] -= len(rows)


def _aligned(count: int, dtype: np.dtype[np.void]) -> NDArray[Any]:
    """Returns a zeroed array that starts at a cache line, so that no key spans two lines."""
    raw = np.zeros(count * dtype.itemsize + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][: count * dtype.itemsize].view(dtype)


class FlowTable:
    """A table of flows, with one row for both directions of a flow.

    `state` is the numpy dtype of what the element keeps for each flow. `self.state[row]` is that
    record, all zeros for a new flow, and `self.keys[row]` has the flow's addresses and ports.
    """

    def __init__(self, state: DTypeLike, config: FlowConfig) -> None:
        self.state: NDArray[Any] = np.zeros(config.max_flows, state)
        # numpy copies opaque rows with memcpy, which is faster than copying records field by field.
        self._state_rows = self.state.view(f"V{self.state.itemsize}")
        self.keys = _aligned(config.max_flows, KEY)
        heads = np.zeros(1 << config.max_flows.bit_length(), np.int32)
        # The hash seed is secret, so that an attacker cannot make flows collide in one slot.
        self._meta = np.array([0, 0, secrets.randbits(62), 0, 0], np.int64)
        self._table = _Table(heads, self.keys, self._meta, self.state.view(np.uint8).reshape(-1))
        self._idle_seconds = config.idle_seconds
        self._chains: dict[str, int] = {}
        self._steps: dict[str, Step] = {}
        self._changed = np.zeros(config.max_flows, np.uint8)
        self._marks: dict[str, Bytes] = defaultdict(lambda: np.zeros(BUCKETS, np.uint8))
        self._marks_in_use: set[int] = set()
        self._hidden: dict[str, Bools] = defaultdict(lambda: np.zeros(BUCKETS, np.bool_))

    def __len__(self) -> int:
        return int(self._meta[_COUNT])

    @property
    def used(self) -> int:
        """How many rows have ever held a flow. They are the first ones."""
        return int(self._meta[_USED])

    def look_up(
        self, batch: Batch, flows: Packets | None = None, add: Bools | None = None
    ) -> tuple[Int32s, Bytes, int]:
        """Finds each packet's flow, and adds the flows that are new.

        It returns each packet's row, each packet's side (0 as the flow's first packet, 1 for a
        reply), and the number of packets that found the table full. A packet without a row gets
        `NO_FLOW` or `TABLE_FULL`, which are negative.

        If `flows` is given, those records are looked up in place of `batch.packets`. If `add` is
        given, only the packets where it is true may add a flow.
        """
        flows = batch.packets if flows is None else flows
        if add is not None and len(add) != len(flows):
            raise ValueError(f"the mask has {len(add)} items for {len(flows)} packets")
        count, scratch = len(flows), scratch_for(len(flows))
        scratch.wanted[:count] = ADD if add is None else add
        refused = self.look_up_step(batch.chain).run(batch, flows).result
        return scratch.rows[:count].copy(), scratch.sides[:count].copy(), refused

    def look_up_step(self, chain: str) -> Step:
        """Returns the step that does what `look_up` does, as `Scratch.wanted` tells it."""
        if chain not in self._steps:
            state = _ChainsTable(self._table, self.number(chain), self.changes(chain))
            self._steps[chain] = Step(_look_up, state)
        return self._steps[chain]

    def take(self, chain: str, buckets: Bools | None = None) -> Flows:
        """Removes and returns a chain's flows: all, or those of the buckets that are true."""
        return self.take_rows(self.rows(chain, buckets))

    def rows(self, chain: str, buckets: Bools | None = None) -> Int64s:
        """Returns the rows of a chain's flows: all, or those of the buckets that are true."""
        shown = ~self._hidden[chain]
        return self.scan(chain, shown if buckets is None else buckets & shown, 0, self.used)

    def scan(self, chain: str, buckets: Bools, start: int, stop: int) -> Int64s:
        """Like `rows`, for a range of rows. It finds hidden flows too."""
        return start + np.flatnonzero(
            self._matches(chain, buckets, self.keys[: self.used][start:stop])
        )

    def take_idle(self, now: float) -> dict[str, Flows]:
        """Removes the flows that have been idle too long, and returns them by chain.

        One call looks at only part of a large table, and the next call goes on from there.
        """
        if self._marks_in_use:
            return {}
        rows = np.empty(min(self._meta[_USED], _SWEEP), np.int64)
        rows = rows[: _sweep(self._table, now, self._idle_seconds, rows)]
        for chain, hidden in self._hidden.items() if len(rows) else ():
            if hidden.any():
                rows = rows[~self._matches(chain, hidden, self.keys[rows])]
        numbers, names = self.keys["chain"][rows], list(self._chains)
        return {names[n - 1]: self.take_rows(rows[numbers == n]) for n in np.unique(numbers)}

    def put(self, chain: str, flows: Flows) -> Flows:
        """Adds flows from another table. Returns those that did not fit or were already here."""
        added = self._put(chain, flows, overwrite=False) >= 0
        return Flows(flows.keys[~added], flows.state[~added])

    def overwrite(self, chain: str, flows: Flows) -> Int64s:
        """Like `put`, and replaces flows that are here. Returns each flow's row or TABLE_FULL."""
        return self._put(chain, flows, overwrite=True).astype(np.int64)

    def take_rows(self, rows: Int64s) -> Flows:
        """Removes and returns the flows of these rows."""
        flows = self._copy_rows(rows)
        _remove(self._table, rows)
        self._state_rows[rows] = np.zeros(1, self._state_rows.dtype)
        return flows

    def read_rows(self, chain: str, buckets: Bools, rows: Int64s) -> Flows:
        """Copies those of these rows that are of this chain and buckets, and clears their marks."""
        flows = self._copy_rows(rows)
        wanted = self._matches(chain, buckets, flows.keys)
        self._changed[rows[wanted]] = 0
        return flows if wanted.all() else Flows(flows.keys[wanted], flows.state[wanted])

    def changes(self, chain: str) -> Changes:
        return Changes(self._marks[chain], self._changed)

    def watch(self, chain: str, buckets: Bools) -> int:
        """Has the changed rows of these buckets marked. Returns the mark, or 0 if none is free.

        No flow of the table expires until `unwatch`.
        """
        if mark := min(set(range(1, 256)) - self._marks_in_use, default=0):
            self._marks_in_use.add(mark)
            self._marks[chain][buckets] = mark
        return mark

    def changed_rows(self, mark: int) -> Int64s:
        return np.flatnonzero(self._changed[: self.used] == mark)

    def unwatch(self, chain: str, mark: int) -> None:
        self._marks_in_use.discard(mark)
        self._marks[chain][self._marks[chain] == mark] = 0
        self._changed[self.changed_rows(mark)] = 0

    def hidden(self, chain: str) -> Bools:
        """The buckets whose flows are only copies. They do not expire, and `rows` omits them."""
        return self._hidden[chain]

    def number(self, chain: str) -> int:
        """Returns the number that stands for a chain in `keys["chain"]`. A free row has 0."""
        return self._chains.setdefault(chain, len(self._chains) + 1)

    def _matches(self, chain: str, buckets: Bools, keys: Keys) -> Bools:
        return np.asarray((keys["chain"] == self.number(chain)) & buckets[keys["bucket"]])

    def _copy_rows(self, rows: Int64s) -> Flows:
        keys = self.keys.view(f"V{KEY.itemsize}").take(rows).view(KEY)
        keys["seen"] = time.monotonic() - keys["seen"]
        return Flows(keys, self._state_rows.take(rows).view(self.state.dtype))

    def _put(self, chain: str, flows: Flows, overwrite: bool) -> Int32s:
        rows = np.empty(len(flows.keys), np.int32)
        how = _Insertion(self.number(chain), time.monotonic(), overwrite)
        _insert(self._table, how, flows.keys, rows)
        taken, state = rows >= 0, flows.state.view(self._state_rows.dtype)
        self._state_rows.put(rows[taken], state if taken.all() else state[taken])
        return rows
