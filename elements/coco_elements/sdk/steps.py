"""Steps: kernels of one signature, which can call each other without Python in between.

A step is a kernel `(state: int, data: Bytes, packets: Packets, scratch: int) -> int` together with
its state. Both integers are addresses: `unpack(state, Group)` gives the step's own group, and
`unpack(scratch, Scratch)` the working memory that all steps share. Steps find each other by
address, so any chain can be put together from kernels that are compiled already.

A step that stands for an element or a port returns how many packets it drops. If that is not 0, it
has filled in `verdicts`. It may leave packets at the end of the batch to Python, untouched, and
says how many in `deferred`.
"""

import threading
import time
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from coco_elements.sdk._groups import Packed, unpack
from coco_elements.sdk.batch import PACKET, Batch, Packets, extra_segments
from coco_elements.sdk.jit import Bytes, Int32s, Int64s, entry_address, inline, records

__all__ = [
    "Address",
    "Packed",
    "Scratch",
    "Step",
    "StepAddress",
    "call",
    "prepare",
    "remove_dropped",
    "scratch_for",
    "unpack",
]

MOST_REASONS = 8  # of one step
_BATCH = np.dtype(
    [
        ("now", "f8"),  # as `time.monotonic` gives it
        ("flags", "i8"),  # as `Batch.flags`
        ("backward", "i8"),
        ("part", "f8"),  # as `Batch.part`
        ("weight", "f8"),  # as `Batch.weight`
        ("in_python", "i8"),  # Python has called the step, and will do what the step cannot
        ("deferred", "i8"),
        ("events", "i8"),  # to be added to the step's event
        ("probes", "i8"),  # how many items `to_probe` has
        ("unresolved", "i8"),  # how many packets wait for an ARP reply
        ("backlog", "i8"),  # what a port that has been read still holds
    ]
)
# The annotations of a group's fields that hold a `Packed` or a `Step`. A kernel sees the address,
# which is 0 for None.
Address = Annotated[Any, numba.int64]
StepAddress = Annotated[Any, numba.int64]


class Scratch(NamedTuple):
    """The working memory of one thread. Each array but the first has an item for every packet."""

    batch: Annotated[NDArray[Any], records(_BATCH)]  # one record
    verdicts: Bytes  # as for `Batch.drop_by`
    wanted: Bytes
    rows: Int32s
    sides: Bytes
    flows: Packets
    hops: Int64s
    macs: Int64s
    to_probe: Int64s
    rules: Int32s  # the number of the rule that has decided


def _new_scratch(size: int) -> Scratch:
    kinds = np.uint8, np.uint8, np.int32, np.uint8, PACKET, np.int64, np.int64, np.int64, np.int32
    return Scratch(np.zeros(1, _BATCH), *(np.zeros(size, kind) for kind in kinds))


class _ThreadScratch(threading.local):
    def __init__(self) -> None:
        self.arrays = _new_scratch(2048)
        self.packed = Packed(self.arrays)


_thread = _ThreadScratch()


def scratch_for(count: int) -> Scratch:
    """Returns this thread's working memory, with room for so many packets."""
    if count > len(_thread.arrays.rows):
        _thread.arrays = _new_scratch(count)
        _thread.packed.bind(_thread.arrays)
    return _thread.arrays


def prepare(batch: Batch | None, count: int, in_python: bool) -> tuple[Scratch, int]:
    """Describes a batch in the working memory, and returns that memory and its address."""
    scratch = scratch_for(count)
    about = (batch.flags, batch.backward, batch.part, batch.weight) if batch else (0, 0, 1, 1)
    scratch.batch[0] = time.monotonic(), *about, in_python, 0, 0, 0, 0, 0
    return scratch, _thread.packed.address


class _NoState(NamedTuple):
    unused: int


_NO_STATE = _NoState(0)


class Outcome(NamedTuple):
    result: int
    scratch: Scratch  # valid until this thread runs another step


class Step(Packed):
    """A kernel with its state, and the names under which its drops and its event are counted."""

    def __init__(
        self,
        function: Callable[[int, Bytes, Packets, int], int],
        state: tuple[Any, ...] = _NO_STATE,
        reasons: Sequence[str] = (),
        event: str = "",
    ) -> None:
        assert len(reasons) <= MOST_REASONS
        super().__init__(state, entry_address(function))
        self._function, self.state_address = function, self.address + 8
        self.reasons, self.event = reasons, event

    def run(self, batch: Batch, packets: Packets | None = None) -> Outcome:
        """Runs the step on the batch's packets, or on other records of the same frames."""
        packets = batch.packets if packets is None else packets
        scratch, address = prepare(batch, len(packets), in_python=True)
        return Outcome(self._function(self.state_address, batch.data, packets, address), scratch)

    def fill(self, data: Bytes, packets: Packets, backward: bool) -> Outcome:
        """Runs a step that makes a batch, such as a port's."""
        scratch, address = prepare(None, len(packets), in_python=True)
        scratch.batch[0]["backward"] = backward
        return Outcome(self._function(self.state_address, data, packets, address), scratch)


def _call_for(_: Any, step: Any, data: Any, packets: Any, scratch: Any) -> Any:
    word, kinds = ir.IntType(64), (numba.int64, data, packets, numba.int64)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.call_conv.get_function_type(numba.int64, kinds)
        entry = builder.load(builder.inttoptr(args[0], word.as_pointer()))
        function = builder.inttoptr(entry, kind.as_pointer())
        arguments = builder.add(args[0], word(8)), *args[1:]
        status, result = context.call_conv.call_function(
            builder, function, numba.int64, kinds, arguments
        )
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return result

    if (data, packets) != (numba.uint8[::1], records(PACKET)):
        return None
    return numba.int64(*kinds), generate


# call(step, data, packets, scratch) runs the step at an address. Only kernels can call it.
call = cast(Callable[[Any, Bytes, Packets, int], int], intrinsic(_call_for))


@inline
def remove_dropped(packets: Packets, verdicts: Bytes, drops: Int64s) -> int:
    """Moves the records that go on to the front, and returns how many they are.

    The others are added to `drops`, whose first item is for verdict 1.
    """
    kept = 0
    for i in range(len(packets)):
        if verdicts[i]:
            drops[verdicts[i] - 1] += 1 + extra_segments(packets[i])
        else:
            packets[kept] = packets[i]
            kept += 1
    return kept
