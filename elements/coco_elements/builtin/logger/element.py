"""Counts each flow's packets and bytes, and writes one record when the flow ends."""

from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coco_elements.builtin.compiled import CompiledElement
from coco_elements.builtin.logger.config import LoggerConfig
from coco_elements.sdk import (
    Bytes,
    Flows,
    FlowTable,
    Int32s,
    Int64s,
    Packets,
    Record,
    inline,
    kernel,
    records,
    wide,
)
from coco_elements.sdk.batch import extra_segments, wire_length
from coco_elements.sdk.element import describe_flow
from coco_elements.sdk.flows import ADD
from coco_elements.sdk.octets import AHEAD, prefetch
from coco_elements.sdk.steps import Scratch, Step, StepAddress, call, unpack

# Index 0 is the side that sent first, 1 the side that replies.
_STATE = np.dtype(
    [("first", "i8"), ("last", "i8"), ("packets", "i8", 2), ("bytes", "i8", 2), ("crc", "u4", 2)]
)
States = Annotated[NDArray[Any], records(_STATE)]


def _crc_table() -> Int64s:
    table = np.arange(256, dtype=np.int64)
    for _ in range(8):
        table = table >> 1 ^ (table & 1) * 0xEDB88320
    return table


_CRC_TABLE = _crc_table()


class _Log(NamedTuple):
    look_up: StepAddress
    states: States
    payload_crc: bool


@inline
def _count(packets: Packets, rows: Int32s, sides: Bytes, states: States) -> None:
    for i in range(len(packets)):
        prefetch(states, rows[min(i + AHEAD, len(packets) - 1)])
        if rows[i] >= 0:
            packet, state = packets[i], states[rows[i]]
            if not state["packets"][0]:
                state["first"] = packet["time"]
            state["last"] = packet["time"]
            state["packets"][sides[i]] += 1 + extra_segments(packet)
            state["bytes"][sides[i]] += wire_length(packet) + packet["missing"]


@inline
def _add_crcs(data: Bytes, packets: Packets, rows: Int32s, sides: Bytes, states: States) -> None:
    """Adds each payload to the running CRC-32 of its flow's direction."""
    for i in range(len(packets)):
        if rows[i] >= 0:
            packet, crcs = packets[i], states[rows[i]]["crc"]
            crc = wide(crcs[sides[i]]) ^ 0xFFFFFFFF
            for byte in data[
                packet["offset"] + packet["payload"] : packet["offset"] + packet["end"]
            ]:
                crc = _CRC_TABLE[(crc ^ wide(byte)) & 0xFF] ^ crc >> 8
            crcs[sides[i]] = crc ^ 0xFFFFFFFF


@kernel
def _process(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    (look_up, states, payload_crc), working = unpack(state, _Log), unpack(scratch, Scratch)
    for i in range(len(packets)):
        working.wanted[i] = ADD
    working.batch[0]["events"] = call(look_up, data, packets, scratch)
    _count(packets, working.rows, working.sides, states)
    if payload_crc:
        _add_crcs(data, packets, working.rows, working.sides, states)
    return 0


class Logger(CompiledElement[LoggerConfig]):
    """Writes a flow record for each flow. It drops nothing, even when its table is full."""

    flows: FlowTable

    def set_up(self) -> None:
        self.flows = FlowTable(_STATE, self.config)

    def _make_step(self, chain: str, backward: bool) -> Step:
        log = _Log(self.flows.look_up_step(chain), self.flows.state, self.config.payload_crc)
        return Step(_process, log, event="untracked")

    def retire(self, chain: str, flows: Flows) -> None:
        self.log(self._records(chain, flows), len(flows.keys))

    def _records(self, chain: str, flows: Flows) -> Iterator[Record]:
        for key, state in zip(flows.keys, flows.state, strict=True):
            record: Record = {"record": "flow", "chain": chain, "element": self.name}
            record |= describe_flow(key)
            record |= {"start": int(state["first"]) / 1e9, "end": int(state["last"]) / 1e9}
            record["packets"], record["replyPackets"] = state["packets"].tolist()
            record["bytes"], record["replyBytes"] = state["bytes"].tolist()
            if self.config.payload_crc:
                record["crc"], record["replyCrc"] = state["crc"].tolist()
            yield record
