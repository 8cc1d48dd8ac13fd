"""A bounded table of state per flow. Each row knows its chain and bucket, so rows can move."""

import secrets
import time
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from coco_elements.configs.base import FlowConfig
from coco_elements.sdk.batch import Batch, Packets
from coco_elements.sdk.headers import HAS_ADDRESSES, flow_hash
from coco_elements.sdk.jit import Bools, Bytes, Int32s, Int64s, inline, kernel, records

NO_FLOW = -1  # the frame is not IP
TABLE_FULL = -2

# `src` is the side that sent the flow's first packet.
KEY = np.dtype(
    [(name, "i8") for name in ("src_high", "src_low", "dst_high", "dst_low")]
    + [("seen", "f8"), ("src_port", "i4"), ("dst_port", "i4")]
    + [("chain", "i4"), ("next", "i4"), ("slot", "i4")]
    + [("bucket", "i2"), ("protocol", "u1"), ("version", "u1")]
)
Keys = Annotated[NDArray[Any], records(KEY)]

# Rows are chained from `heads` by their number plus one, so that zeroed memory is an empty table.
_USED, _FREE, _SEED, _COUNT = range(4)


class Flows(NamedTuple):
    """Rows taken out of a table. `seen` is in seconds before they were taken."""

    keys: Keys
    state: NDArray[Any]


@inline
def _side(key: Any, flow: Any) -> int:
    """0 when `flow` goes the way of `key`, 1 when it answers it, else -1."""
    if key["protocol"] != flow["protocol"] or key["version"] != flow["version"]:
        return -1
    # An ICMP error has the bucket of the flow that it is about, and is kept with that flow.
    if key["bucket"] != flow["bucket"]:
        return -1
    first = (key["src_low"], key["src_high"], key["src_port"])
    second = (key["dst_low"], key["dst_high"], key["dst_port"])
    source = (flow["src_low"], flow["src_high"], flow["src_port"])
    target = (flow["dst_low"], flow["dst_high"], flow["dst_port"])
    if first == source and second == target:
        return 0
    return 1 if first == target and second == source else -1


@inline
def _find_or_add(
    heads: Int32s, keys: Keys, meta: Int64s, chain: int, flow: Any
) -> tuple[int, int, bool]:
    slot = flow_hash(flow, meta[_SEED] ^ chain) & len(heads) - 1
    row = heads[slot] - 1
    while row >= 0:
        side = _side(keys[row], flow) if keys[row]["chain"] == chain else -1
        if side >= 0:
            return row, side, False
        row = keys[row]["next"] - 1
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
    key["bucket"], key["chain"] = flow["bucket"], chain
    key["slot"], key["next"] = slot, heads[slot]
    heads[slot] = row + 1
    meta[_COUNT] += 1
    return row, 0, True


@kernel
def _look_up(
    heads: Int32s,
    keys: Keys,
    meta: Int64s,
    chain: int,
    now: float,
    packets: Packets,
    rows: Int32s,
    sides: Bytes,
) -> int:
    refused = 0
    for i in range(len(packets)):
        row, side = NO_FLOW, 0
        if packets[i]["flags"] & HAS_ADDRESSES:
            row, side, _ = _find_or_add(heads, keys, meta, chain, packets[i])
        if row >= 0:
            keys[row]["seen"] = now
        refused += row == TABLE_FULL
        rows[i], sides[i] = row, side
    return refused


@kernel
def _insert(
    heads: Int32s, keys: Keys, meta: Int64s, chain: int, now: float, given: Keys, rows: Int32s
) -> None:
    for i in range(len(given)):
        row, _, added = _find_or_add(heads, keys, meta, chain, given[i])
        if added:
            keys[row]["seen"] = now - given[i]["seen"]
        rows[i] = row if added else TABLE_FULL


@kernel
def _remove(heads: Int32s, keys: Keys, meta: Int64s, rows: Int64s) -> None:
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


class FlowTable:
    """`state[row]` is a flow's record, all zeros when the flow is new."""

    def __init__(self, state: DTypeLike, config: FlowConfig) -> None:
        self.state: NDArray[Any] = np.zeros(config.max_flows, state)
        # numpy moves opaque rows with memcpy, and records field by field.
        self._state_rows = self.state.view(f"V{self.state.itemsize}")
        self._keys = np.zeros(config.max_flows, KEY)
        self._heads = np.zeros(1 << config.max_flows.bit_length(), np.int32)
        # A secret seed keeps senders from aiming their flows at one slot.
        self._meta = np.array([0, 0, secrets.randbits(62), 0], np.int64)
        self._idle_seconds = config.idle_seconds
        self._chains: dict[str, int] = {}

    def __len__(self) -> int:
        return int(self._meta[_COUNT])

    def look_up(self, batch: Batch) -> tuple[Int32s, Bytes, int]:
        """Each packet's row and side (1 for replies), and how many found the table full.

        A packet without a row has a negative one: `NO_FLOW` or `TABLE_FULL`.
        """
        rows, sides = np.empty(len(batch), np.int32), np.empty(len(batch), np.uint8)
        chain, now = self._number(batch.chain), time.monotonic()
        refused = _look_up(
            self._heads, self._keys, self._meta, chain, now, batch.packets, rows, sides
        )
        return rows, sides, refused

    def take(self, chain: str, buckets: Bools | None = None) -> Flows:
        """Removes a chain's flows: all, or those of the buckets that are true."""
        keys = self._keys[: self._meta[_USED]]
        chosen = keys["chain"] == self._number(chain)
        if buckets is not None:
            chosen &= buckets[keys["bucket"]]
        return self._take(np.flatnonzero(chosen))

    def take_idle(self, now: float) -> dict[str, Flows]:
        """Removes the flows that have been silent too long, by chain."""
        keys = self._keys[: self._meta[_USED]]
        rows = np.flatnonzero((keys["chain"] > 0) & (keys["seen"] < now - self._idle_seconds))
        numbers, names = keys["chain"][rows], list(self._chains)
        return {names[n - 1]: self._take(rows[numbers == n]) for n in np.unique(numbers)}

    def put(self, chain: str, flows: Flows) -> Flows:
        """Adds flows from another table. Returns those with no room, or with a row already."""
        rows = np.empty(len(flows.keys), np.int32)
        number, now = self._number(chain), time.monotonic()
        _insert(self._heads, self._keys, self._meta, number, now, flows.keys, rows)
        added = rows >= 0
        self._state_rows[rows[added]] = flows.state.view(self._state_rows.dtype)[added]
        return Flows(flows.keys[~added], flows.state[~added])

    def _take(self, rows: Int64s) -> Flows:
        keys = self._keys.view(f"V{KEY.itemsize}").take(rows).view(KEY)
        state = self._state_rows.take(rows).view(self.state.dtype)
        keys["seen"] = time.monotonic() - keys["seen"]
        _remove(self._heads, self._keys, self._meta, rows)
        self._state_rows[rows] = np.zeros(1, self._state_rows.dtype)
        return Flows(keys, state)

    def _number(self, chain: str) -> int:
        return self._chains.setdefault(chain, len(self._chains) + 1)
