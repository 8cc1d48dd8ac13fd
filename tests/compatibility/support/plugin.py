"""A plug-in as a user of the first release could have written it, with the SDK's lower modules.

Do not adapt it to a change in the SDK: that it runs unchanged is the test.
"""

import json
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from coco_elements.sdk import Batch, Element, FlowConfig, Flows, FlowTable, Packets
from coco_elements.sdk.connections import ESTABLISHED, track
from coco_elements.sdk.element import describe_flow
from coco_elements.sdk.flows import Keys
from coco_elements.sdk.headers import HAS_PORTS, flows_of, frame_of
from coco_elements.sdk.jit import Bools, Bytes, Int32s, inline, kernel, records
from coco_elements.sdk.octets import add_words, fold, get16, put16
from coco_elements.sdk.rewrite import DESTINATION, can_rewrite, rewrite
from coco_elements.sdk.station import Station

STATE = np.dtype([("packets", "i8"), ("sum", "i4"), ("phase", "i4")])
States = Annotated[NDArray[Any], records(STATE)]
ADDRESS = 0x0A000063  # 10.0.0.99


class RedirectConfig(FlowConfig):
    to_port: int = 3128


@inline
def _payload_sum(frame: Bytes, packet: Any) -> int:
    return fold(add_words(frame, packet["payload"], packet["end"]))


@kernel
def _redirect(
    port: int,
    data: Bytes,
    packets: Packets,
    flows: Packets,
    rows: Int32s,
    sides: Bytes,
    keys: Keys,
    states: States,
    early: Bools,
) -> None:
    for i in range(len(packets)):
        packet, frame = packets[i], frame_of(data, packets[i])
        if rows[i] < 0 or not packet["flags"] & HAS_PORTS or not can_rewrite(flows[i]):
            continue
        state = states[rows[i]]
        state["packets"] += 1
        state["sum"] += _payload_sum(frame, packet)
        state["phase"] = track(frame, flows[i], sides[i], state["phase"], keys[rows[i]], 600.0)
        early[i] = packet["end"] > packet["payload"] and not state["phase"] & ESTABLISHED
        if sides[i] == 0:
            rewrite(frame, packet, flows[i], DESTINATION, ADDRESS, port)
            put16(frame, 0, get16(frame, 0) ^ state["packets"])


class Redirect(Element[RedirectConfig]):
    """Sends requests to one port, and drops data that comes before the end of a TCP handshake."""

    rewrites = True

    def set_up(self) -> None:
        self.flows = FlowTable(STATE, self.config)
        self.station = Station(self, ADDRESS)
        self.batches = 0

    def process(self, batch: Batch) -> None:
        self.batches += 1
        self.station.take_arp(batch, {ADDRESS})
        flows, early = flows_of(batch), np.zeros(len(batch), bool)
        rows, sides, _ = self.flows.look_up(batch, flows)
        table = self.flows.keys, self.flows.state
        _redirect(self.config.to_port, batch.data, batch.packets, flows, rows, sides, *table, early)
        batch.drop(early, "early_data")

    def retire(self, chain: str, flows: Flows) -> None:
        lines = [
            describe_flow(key)
            | {"packets": int(state["packets"]), "sum": int(state["sum"]), "batches": self.batches}
            for key, state in zip(*flows, strict=True)
        ]
        self.log(lines, len(lines))

    def export(self, chain: str, fraction: float) -> bytes:
        return json.dumps(self.batches).encode()

    def adopt(self, chain: str, exported: bytes) -> None:
        self.batches += json.loads(exported)
