"""A port or a channel as compiled code reads it. Each batch goes straight on into the stages."""

import time
from typing import Annotated, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from coco_elements.ports.base import read_buffers
from coco_elements.ports.sockets import libc
from coco_elements.runtime.fast_path.stage import (
    FastStage,
    Progress,
    Totals,
    add_batch,
    carry,
    charge,
    collect_totals,
    new_totals,
)
from coco_elements.runtime.scheduler import Task
from coco_elements.sdk import Batch, Bytes, Packets, kernel, records
from coco_elements.sdk.batch import measure
from coco_elements.sdk.octets import part
from coco_elements.sdk.steps import Address, Packed, Scratch, Step, StepAddress, call, unpack

_MONOTONIC = time.CLOCK_MONOTONIC
_STATUS = np.dtype(
    [
        ("shed", "i8"),  # packets lost to overload that no batch's weight has included yet
        ("backlog", "i8"),  # what the last read left in the port
        ("frames", "i8"),  # how many it gave
        ("busy_since", "i8"),  # since when it has not been drained, or 0
        ("queued", "i8"),  # It is in the loop's queue of readable ports.
    ]
)


class Entry(Protocol):
    """The hop at which a batch entered the fast path."""

    stage: FastStage

    def take_over(self, stages: int, batch: Batch) -> None:
        """Takes what is left of a batch that has passed so many stages."""

    def count_failure(self, stages: int, packets: int, error: Exception) -> None:
        """Counts the packets of a batch for which the stage after so many has raised."""


class SourceState(NamedTuple):
    receive: StepAddress
    count_buckets: StepAddress
    first: Address
    backward: bool
    status: Annotated[NDArray[Any], records(_STATUS)]  # one record
    totals: Totals
    progress: Progress


@kernel
def serve(address: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Reads one batch and carries it. Returns how many frames are left over."""
    source, batch = unpack(address, SourceState), unpack(scratch, Scratch).batch[0]
    status = source.status[0]
    batch["now"], batch["backward"] = libc.clock_ns(_MONOTONIC) / 1e9, source.backward
    batch["part"], batch["weight"], batch["in_python"] = 1, 1, False
    source.progress[0]["stages"] = -1
    status["frames"] = count = call(source.receive, data, packets, scratch)
    status["backlog"], frames = batch["backlog"], part(packets, 0, count)
    if count:
        if status["shed"]:
            batch["weight"], status["shed"] = 1 + status["shed"] / measure(frames)[1], 0
        add_batch(source.totals, frames, batch["weight"], 1)
        if source.count_buckets:
            call(source.count_buckets, data, frames, scratch)
    charge(source.totals, source.progress)
    return carry(source.first, data, frames, scratch)


def left_over(
    chain: str, frames: Batch | None, count: int, progress: Progress, scratch: Scratch
) -> Batch:
    """Returns the frames that compiled code has left, of a batch or else of the read buffers."""
    data, packets = (frames.data, frames.packets) if frames else read_buffers()
    first, about = progress[0]["first"], scratch.batch[0]
    batch = Batch(chain, data, packets[first : first + count], float(about["weight"]))
    batch.flags, batch.backward = int(about["flags"]), bool(about["backward"])
    if frames is None:
        batch.packets = batch.packets.copy()
        batch.pack()
    return batch


class FastSource(Packed):
    """The receiving side of a port or of a link's channel."""

    def __init__(
        self, chain: str, task: Task, count_buckets: Step | None, progress: Progress
    ) -> None:
        self.chain, self._task = chain, task
        self.entry: Entry | None = None
        status = np.zeros(1, _STATUS)
        self.status = status[0]
        self._source = SourceState(None, count_buckets, None, False, status, new_totals(), progress)
        super().__init__(self._source)

    def connect(self, receive: Step | None, entry: Entry, backward: bool) -> None:
        """Without a receive step, `entry` stays None and the source must not be served."""
        self.entry = entry if receive else None
        self._source = self._source._replace(receive=receive, first=entry.stage, backward=backward)
        self.bind(self._source)

    def collect(self) -> int:
        """Moves what compiled code has counted to the task, and returns the packets."""
        return collect_totals(self._source.totals, self._task)[0]
