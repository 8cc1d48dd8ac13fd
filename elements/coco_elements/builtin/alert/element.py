"""The alert element logs the packets that an analyzer has marked, and can drop them."""

import time
from collections.abc import Iterator

import numpy as np

from coco_elements.builtin.alert.config import AlertConfig
from coco_elements.builtin.compiled import CompiledElement
from coco_elements.sdk import Batch, Bytes, Packets, Record, kernel
from coco_elements.sdk.element import describe_flow
from coco_elements.sdk.steps import Scratch, Step, unpack


@kernel
def _defer_if_marked(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    marks = 0
    for i in range(len(packets)):
        marks |= packets[i]["mark"]
    unpack(scratch, Scratch).batch[0]["deferred"] = len(packets) if marks else 0
    return 0


class Alert(CompiledElement[AlertConfig]):
    """Logs marked packets, up to `logsPerSecond`, and counts all of them."""

    def set_up(self) -> None:
        self._second = 0
        self._allowance = 0

    def _make_step(self, chain: str, backward: bool) -> Step:
        return Step(_defer_if_marked)

    def process(self, batch: Batch) -> None:
        marks = batch.packets["mark"]
        if not (count := int(np.count_nonzero(marks))):
            return
        if (second := int(time.monotonic())) != self._second:
            self._second, self._allowance = second, self.config.logs_per_second
        logged = min(count, self._allowance)
        self._allowance -= logged
        marked = batch.packets[marks != 0]
        segments = batch.segments()[marks != 0]
        self.events.update(alerts=int(segments.sum()), unlogged=int(segments[logged:].sum()))
        if logged:
            self.log(self._records(batch.chain, marked[:logged]), logged)
        if self.config.action == "drop":
            batch.drop(marks != 0, "signature")

    def _records(self, chain: str, packets: Packets) -> Iterator[Record]:
        for packet in packets:
            yield {
                "record": "alert",
                "chain": chain,
                "element": self.name,
                **describe_flow(packet),
                "time": int(packet["time"]) / 1e9,
                "signature": int(packet["mark"]),
                "action": self.config.action,
            }
