"""Elements in plain Python, which see one packet at a time."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike

from coco_elements.configs.base import FlowConfig
from coco_elements.sdk.batch import Batch
from coco_elements.sdk.element import C, Element, Log
from coco_elements.sdk.flows import TABLE_FULL, FlowTable
from coco_elements.sdk.headers import HAS_ADDRESSES, UNREADABLE, address
from coco_elements.sdk.state import FAULTS


class Packet:
    """One frame of a batch. Do not keep it: it is valid only until `handle` returns."""

    __slots__ = ("_batch", "_record", "flow", "reason")

    def __init__(self, batch: Batch, index: int, flow: Any) -> None:
        self._batch, self._record = batch, batch.packets[index]
        self.flow = flow  # its flow's state, to read and write by field; None if it has no flow
        self.reason: str | None = None

    def drop(self, reason: str = "denied") -> None:
        """Drops the packet. It is counted under `reason` in the chain's status and metrics."""
        self.reason = str(reason) or "denied"

    @property
    def backward(self) -> bool:
        """True if the packet entered the chain at the egress."""
        return self._batch.backward

    @property
    def readable(self) -> bool:
        """False when a header is cut off or malformed, so that fields below may be 0 or None."""
        return not self._record["flags"] & UNREADABLE

    @property
    def src(self) -> str | None:
        """The source address, or None if the frame has no readable IP header."""
        return address(self._record, "src") if self._record["flags"] & HAS_ADDRESSES else None

    @property
    def dst(self) -> str | None:
        """The destination address, or None if the frame has no readable IP header."""
        return address(self._record, "dst") if self._record["flags"] & HAS_ADDRESSES else None

    @property
    def protocol(self) -> int:
        return int(self._record["protocol"])

    @property
    def src_port(self) -> int:
        return int(self._record["src_port"])

    @property
    def dst_port(self) -> int:
        return int(self._record["dst_port"])

    @property
    def mark(self) -> int:
        """What an element before this one has set, such as the analyzer. 0 is no mark."""
        return int(self._record["mark"])

    @mark.setter
    def mark(self, value: int) -> None:
        self._record["mark"] = value

    @property
    def frame(self) -> memoryview:
        """The whole Ethernet frame, which may be changed in place."""
        start = int(self._record["offset"])
        return self._batch.data.data[start : start + int(self._record["length"])]

    @property
    def payload(self) -> bytes:
        """A copy of the bytes after the transport header."""
        return bytes(self.frame[self._record["payload"] : self._record["end"]])


class PacketElement(Element[C]):
    """An element that implements `handle`, which is called once for each packet."""

    # Set this to the fields to keep for each flow, such as [("bytes", "i8")]. They appear as
    # `packet.flow`.
    flow_state: ClassVar[DTypeLike | None] = None

    def __init__(self, name: str, config: C, log: Log) -> None:
        if self.flow_state is not None:
            limits = config if isinstance(config, FlowConfig) else FlowConfig()
            self.flows = FlowTable(self.flow_state, limits)
        super().__init__(name, config, log)

    @abstractmethod
    def handle(self, packet: Packet) -> None:
        """Inspects or changes one packet. It goes to the next stage unless it is dropped."""

    def process(self, batch: Batch) -> None:
        table, error = self.flows, None
        rows = [-1] * len(batch) if table is None else table.look_up(batch)[0].tolist()
        reasons: list[str | None] = []
        for index, row in enumerate(rows):
            packet = Packet(batch, index, table.state[row] if table and row >= 0 else None)
            try:
                if row == TABLE_FULL:
                    packet.drop("table_full")
                else:
                    self.handle(packet)
            except FAULTS as fault:
                error, packet.reason = fault, "stage_failed"
            reasons.append(packet.reason)
        for reason in set(filter(None, reasons)):
            batch.drop(np.array([given == reason for given in reasons]), reason)
            reasons = [given for given in reasons if given != reason]
        if error:
            batch.report(error)
