"""The stages of a chain as compiled code sees them: a linked list of steps, with their counters.

A batch goes along the list for as long as the stages are open. Python takes it over at the first
stage that is not, or whose step defers it.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coco_elements.runtime.fast_path.cpu_clock import CLOCK_FIELDS, cpu_time
from coco_elements.runtime.scheduler import Task
from coco_elements.sdk import Bytes, Int64s, Packets, inline, kernel, records
from coco_elements.sdk.batch import measure
from coco_elements.sdk.octets import part
from coco_elements.sdk.steps import (
    MOST_REASONS,
    Address,
    Packed,
    Scratch,
    Step,
    StepAddress,
    call,
    remove_dropped,
    unpack,
)

# The states of a stage. It is CLOSED if it has no step, or if earlier packets wait for it.
CLOSED, OPEN, FULL = range(3)

_TOTALS = np.dtype(
    [(name, "i8") for name in ("batches", "frames", "packets", "bytes", "nanoseconds", "events")]
    + [("offered_packets", "f8"), ("offered_bytes", "f8")]
)
Totals = Annotated[NDArray[Any], records(_TOTALS)]  # an array of one record
_PROGRESS = np.dtype(
    [
        ("stages", "i8"),  # how many the batch has passed
        ("first", "i8"),  # the first record that is left for Python
        ("packets", "i8"),  # how many the running step has, in case it raises
        ("clock", "i8"),  # the thread's CPU time when a stage was last charged
        ("charged", "i8"),  # the nanoseconds that all stages have been charged
        *CLOCK_FIELDS,
    ]
)
Progress = Annotated[NDArray[Any], records(_PROGRESS)]  # an array of one record


def new_progress() -> Progress:
    return np.zeros(1, _PROGRESS)


def new_totals() -> Totals:
    return np.zeros(1, _TOTALS)


def collect_totals(totals: Totals, task: Task) -> tuple[int, int]:
    """Moves the totals to a task. Returns the packets and the events among them."""
    batches, frames, packets, size, nanoseconds, events, *offered = totals.item()
    totals[0] = 0
    task.add_unscheduled(packets, offered[0], nanoseconds / 1e9)
    task.batches, task.frames = task.batches + batches, task.frames + frames
    task.bytes, task.offered_bytes = task.bytes + size, task.offered_bytes + offered[1]
    return packets, events


class _Stage(NamedTuple):
    state: Int64s  # one item
    step: StepAddress
    rehash: StepAddress  # set after an element that changes addresses
    following: Address
    totals: Totals
    drops: Int64s
    progress: Progress


@inline
def add_batch(totals: Totals, packets: Packets, weight: float, sign: int) -> int:
    """Adds these frames to the totals, or takes them off again. Returns their wire packets."""
    _, count, size = measure(packets)
    total = totals[0]
    total["batches"] += sign
    total["frames"] += sign * len(packets)
    total["packets"] += sign * count
    total["bytes"] += sign * size
    total["offered_packets"] += sign * count * weight
    total["offered_bytes"] += sign * size * weight
    return count


@inline
def charge(totals: Totals, progress: Progress) -> None:
    """Charges the CPU time since the last charge."""
    spent = cpu_time(progress[0]) - progress[0]["clock"]
    totals[0]["nanoseconds"] += spent
    progress[0]["clock"] += spent
    progress[0]["charged"] += spent


@inline
def state_of(address: int) -> int:
    return int(unpack(address, _Stage).state[0])


@kernel
def carry(address: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Takes a batch along the stages from this one on. Returns how many frames are left over."""
    working, progress = unpack(scratch, Scratch), unpack(address, _Stage).progress
    batch, count = working.batch[0], len(packets)
    progress[0]["stages"] = progress[0]["first"] = 0
    while count:
        stage, frames = unpack(address, _Stage), part(packets, 0, count)
        if stage.state[0] != OPEN or (stage.following and state_of(stage.following) == FULL):
            break
        progress[0]["packets"] = add_batch(stage.totals, frames, batch["weight"], 1)
        batch["deferred"] = batch["events"] = 0
        dropped, deferred = call(stage.step, data, frames, scratch), batch["deferred"]
        stage.totals[0]["events"] += batch["events"]
        progress[0]["first"] = count = count - deferred
        if dropped:
            count = remove_dropped(part(packets, 0, count), working.verdicts, stage.drops)
        if count and stage.rehash:
            call(stage.rehash, data, part(packets, 0, count), scratch)
        charge(stage.totals, progress)
        if deferred:
            add_batch(
                stage.totals, part(packets, progress[0]["first"], deferred), batch["weight"], -1
            )
            return int(deferred)
        progress[0]["stages"], progress[0]["first"] = progress[0]["stages"] + 1, 0
        address, count = stage.following, count if stage.following else 0
    return count


class FastStage(Packed):
    """One hop's place in the list. It starts CLOSED."""

    def __init__(self, task: Task, progress: Progress) -> None:
        self.state = np.zeros(1, np.int64)
        self._task, drops = task, np.zeros(MOST_REASONS, np.int64)
        self._stage = _Stage(self.state, None, None, None, new_totals(), drops, progress)
        super().__init__(self._stage)

    @property
    def has_step(self) -> bool:
        return self._stage.step is not None

    def set_following(self, following: "FastStage") -> None:
        self._stage = self._stage._replace(following=following)
        self.bind(self._stage)

    def set_step(self, step: Step | None, rehash: Step | None = None) -> None:
        if step is not self._stage.step:
            self.collect()
            self._stage = self._stage._replace(step=step, rehash=rehash)
            self.bind(self._stage)

    def collect(self) -> None:
        """Moves what compiled code has counted to the stage's task."""
        stage, counters = self._stage, self._task.counters
        if not stage.totals[0]["nanoseconds"] and not stage.totals[0]["packets"]:
            return
        packets, events = collect_totals(stage.totals, self._task)
        if events:
            counters.events[stage.step.event] += events
        for reason, count in zip(stage.step.reasons, stage.drops.tolist(), strict=False):
            if count:
                counters.drops[reason] += count
        if stage.following is None:
            counters.sent += packets - int(stage.drops.sum())
        stage.drops[:] = 0
