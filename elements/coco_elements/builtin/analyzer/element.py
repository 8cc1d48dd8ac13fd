"""The analyzer searches payloads for signatures, and marks a flow from its first match on.

It uses Hyperscan, whose own stream state cannot move between cores. So each direction of a TCP flow
keeps the last bytes that it sent, its tail, and these are put before its next segment. The payloads
of a batch are laid end to end and searched for literal signatures in one call.
"""

import contextlib
import zlib
from itertools import pairwise
from typing import Any, NamedTuple

import hyperscan
import numpy as np

from coco_elements.builtin.analyzer.config import LONGEST, AnalyzerConfig, database
from coco_elements.sdk import (
    Batch,
    Bytes,
    Element,
    FlowTable,
    Int32s,
    Int64s,
    Packets,
    frame_of,
    kernel,
    wide,
)
from coco_elements.sdk.headers import FRAGMENT, TCP
from coco_elements.sdk.octets import copy, get32, put32

# The offsets of the fields in a flow's state. The two tails come last, and their size depends on
# the config. The edition is a checksum of the signatures: flows outlive an edit of the config, and
# state from another edition is reset.
_EDITION, _MATCH, _SEQUENCES, _KEPT, _TAILS = 0, 4, 8, 16, 18
_TAIL_STEP = 32


class _Streams(NamedTuple):
    """The state of all flows, and how to read it."""

    states: Bytes
    tail: int  # how many bytes are kept of each direction
    edition: int


class _Scan(NamedTuple):
    """The search through one batch. All but `text` are indexed by packet."""

    rows: Int32s
    sides: Bytes
    text: Bytes  # the payloads, end to end
    starts: Int64s  # where each payload begins in `text`, and where the last one ends
    matches: Int32s  # the signature that was found, or 0


@kernel
def _gather(streams: _Streams, data: Bytes, packets: Packets, scan: _Scan) -> None:
    """Copies the payloads into `scan.text`, each after the tail of its flow's last segment."""
    states, tail, edition = streams
    rows, sides, text, starts, _ = scan
    at, size = 0, _TAILS + 2 * tail
    for i in range(len(packets)):
        packet, side = packets[i], wide(sides[i])
        frame, length = frame_of(data, packet), packet["end"] - packet["payload"]
        starts[i] = at
        state = states[max(0, rows[i]) * size :][:size]
        if rows[i] >= 0 and get32(state, _EDITION) != edition:
            state[:_TAILS] = 0
            put32(state, _EDITION, edition)
        if not length or (rows[i] >= 0 and get32(state, _MATCH)):
            continue
        in_stream = rows[i] >= 0 and packet["protocol"] == TCP and not packet["flags"] & FRAGMENT
        if in_stream:
            sequence = get32(frame, packet["l4"] + 4)
            if sequence == get32(state, _SEQUENCES + 4 * side):
                copy(text, at, state, _TAILS + side * tail, wide(state[_KEPT + side]))
                at += wide(state[_KEPT + side])
            put32(state, _SEQUENCES + 4 * side, sequence + length)
        copy(text, at, frame, packet["payload"], length)
        at += length
        if in_stream:
            state[_KEPT + side] = kept = min(tail, at - starts[i])
            copy(state, _TAILS + side * tail, text, at - kept, kept)
    starts[len(packets)] = at


@kernel
def _mark(streams: _Streams, packets: Packets, scan: _Scan) -> int:
    """Marks the packets of flows that have matched. Returns how many flows are new matches."""
    states, size = streams.states, _TAILS + 2 * streams.tail
    rows, matches = scan.rows, scan.matches
    found = 0
    for i in range(len(packets)):
        at = wide(rows[i]) * size + _MATCH
        known = get32(states, at) if rows[i] >= 0 else 0
        found += not known and matches[i] != 0
        if rows[i] >= 0 and not known:
            put32(states, at, matches[i])
        packets[i]["mark"] = known or matches[i] or packets[i]["mark"]
    return found


class Analyzer(Element[AnalyzerConfig]):
    """Sets the `mark` of a matching flow's packets to the signature's id. It drops nothing."""

    flows: FlowTable

    def set_up(self) -> None:
        numbered = [(s.id or n, s) for n, s in enumerate(self.config.signatures, 1)]
        self._literals = [(n, s.content) for n, s in numbered if s.regex is None]
        self._regexes = [(n, s.regex.encode()) for n, s in numbered if s.regex is not None]
        edition = zlib.crc32(repr((self._literals, self._regexes)).encode())
        longest = max((len(content) for _, content in self._literals), default=0)
        self._tail = longest | _TAIL_STEP - 1 if longest < LONGEST else LONGEST - 1
        self.flows = FlowTable(f"V{_TAILS + 2 * self._tail}", self.config)
        self._streams = _Streams(self.flows.state.view(np.uint8), self._tail, edition)
        # The Python binding cuts a literal off at its first zero byte, so each is written as a
        # regex.
        spelt = [b"\\x" + c.hex(" ").replace(" ", "\\x").encode() for _, c in self._literals]
        self._literal_search = database(spelt) if spelt else None
        self._regex_search = database([r for _, r in self._regexes]) if self._regexes else None

    def process(self, batch: Batch) -> None:
        if not self.config.signatures:
            return
        rows, sides, untracked = self.flows.look_up(batch)
        text = np.empty(batch.size + self._tail * len(batch), np.uint8)
        starts, matches = np.empty(len(batch) + 1, np.int64), np.zeros(len(batch), np.int32)
        scan = _Scan(rows, sides, text, starts, matches)
        _gather(self._streams, batch.data, batch.packets, scan)
        if self._literal_search:
            self._find_literals(self._literal_search, text.data[: starts[-1]], starts, matches)
        if self._regex_search:
            self._find_regexes(self._regex_search, text.data, starts, matches)
        if found := _mark(self._streams, batch.packets, scan):
            self.events["matches"] += found
        if untracked:
            self.events["untracked"] += untracked

    def _find_literals(
        self, search: Any, text: memoryview, starts: Int64s, matches: Int32s
    ) -> None:
        """Searches all payloads at once, and skips to the next packet after each match.

        Otherwise a crafted packet could cause a Python callback for every one of its bytes.
        """
        resume = 0

        def on_match(number: int, _start: int, end: int, *_: object) -> bool:
            nonlocal resume
            index = int(starts.searchsorted(origin + end)) - 1
            signature, content = self._literals[number]
            if origin + end - len(content) < starts[index]:
                resume = int(starts[index])  # This match spans two packets, so it does not count.
            else:
                matches[index], resume = signature, int(starts[index + 1])
            return True

        while (origin := resume) < len(text):
            resume = len(text)
            with contextlib.suppress(hyperscan.ScanTerminated):
                search.scan(text[origin:], on_match)

    def _find_regexes(self, search: Any, text: memoryview, starts: Int64s, matches: Int32s) -> None:
        """Searches each packet separately, since a regex could match across two of them."""

        def on_match(number: int, *_: object) -> bool:
            matches[index] = matches[index] or self._regexes[number][0]
            return True

        for index, (start, end) in enumerate(pairwise(starts.tolist())):  # noqa: B007
            try:
                if start < end:
                    search.scan(text[start:end], on_match)
            except hyperscan.ScanTerminated:
                pass
