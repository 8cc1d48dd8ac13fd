"""Searches payloads for signatures, and marks a flow's packets from its first match on.

One Aho-Corasick automaton finds all signatures in a single pass. Its position is kept for each
direction of a TCP flow, so a signature is also found across segments that arrive in order.
"""

import zlib
from collections import deque
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from coco_elements.configs.analyzer import AnalyzerConfig, Signature
from coco_elements.sdk import (
    Batch,
    Bytes,
    Element,
    FlowTable,
    Int32s,
    Packets,
    inline,
    kernel,
    records,
    wide,
)
from coco_elements.sdk.headers import FRAGMENT, TCP
from coco_elements.sdk.jit import UInt16s
from coco_elements.sdk.octets import get32

# `automaton` tells which set of signatures the rest belongs to, since flows outlive an edit.
_STATE = np.dtype(
    [("automaton", "u4"), ("match", "i4"), ("sequence", "u4", 2), ("position", "u2", 2)]
)
States = Annotated[NDArray[Any], records(_STATE)]


def _automaton(signatures: Sequence[Signature]) -> tuple[UInt16s, Int32s]:
    """The next state for each state and byte, and the signature that ends in each state."""
    children: list[dict[int, int]] = [{}]
    matches = [0]
    for number, signature in enumerate(signatures, 1):
        state = 0
        for byte in signature.content:
            if byte not in children[state]:
                children[state][byte] = len(children)
                children.append({})
                matches.append(0)
            state = children[state][byte]
        matches[state] = matches[state] or signature.id or number
    moves = np.zeros((len(children), 256), np.uint16)
    waiting = deque([(0, 0)])  # a state, and that of its longest proper suffix
    while waiting:
        state, suffix = waiting.popleft()
        moves[state] = moves[suffix]
        matches[state] = matches[state] or matches[suffix]
        for byte, child in children[state].items():
            waiting.append((child, int(moves[state, byte])))
            moves[state, byte] = child
    return moves.ravel(), np.array(matches, np.int32)


@inline
def _search(moves: UInt16s, matches: Int32s, position: int, payload: Bytes) -> int:
    for byte in payload:
        position = wide(moves[position << 8 | wide(byte)])
        if matches[position]:
            break
    return position


@kernel
def _analyze(
    moves: UInt16s,
    matches: Int32s,
    automaton: int,
    data: Bytes,
    packets: Packets,
    rows: Int32s,
    sides: Bytes,
    states: States,
) -> int:
    found = 0
    for i in range(len(packets)):
        packet, side = packets[i], sides[i]
        frame = data[packet["offset"] : packet["offset"] + packet["length"]]
        payload = frame[packet["payload"] : packet["end"]]
        if rows[i] < 0:
            match = matches[_search(moves, matches, 0, payload)]
            found += match != 0
            packet["mark"] = match or packet["mark"]
            continue
        state = states[rows[i]]
        if state["automaton"] != automaton:
            state["automaton"], state["match"] = automaton, 0
            state["position"][0] = state["position"][1] = 0
        if not state["match"] and len(payload):
            position = 0
            if packet["protocol"] == TCP and not packet["flags"] & FRAGMENT:
                sequence = get32(frame, packet["l4"] + 4)
                if sequence == state["sequence"][side]:
                    position = wide(state["position"][side])
                state["sequence"][side] = sequence + len(payload) & 0xFFFFFFFF
            position = _search(moves, matches, position, payload)
            state["position"][side], state["match"] = position, matches[position]
            found += state["match"] != 0
        packet["mark"] = state["match"] or packet["mark"]
    return found


class Analyzer(Element[AnalyzerConfig]):
    flows: FlowTable

    def set_up(self) -> None:
        self.flows = FlowTable(_STATE, self.config)
        self._moves, self._matches = _automaton(self.config.signatures)
        self._automaton = zlib.crc32(self._matches.data, zlib.crc32(self._moves.data))

    def process(self, batch: Batch) -> None:
        rows, sides, untracked = self.flows.look_up(batch)
        tables = self._moves, self._matches, self._automaton
        if found := _analyze(*tables, batch.data, batch.packets, rows, sides, self.flows.state):
            self.events["matches"] += found
        if untracked:
            self.events["untracked"] += untracked
