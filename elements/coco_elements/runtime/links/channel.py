"""A channel carries one lane's packets beside the link, in a form that the fast path can use.

It is a ring in shared memory, or a TCP connection. Both hold the same records: a frame's link
metadata, its weight, and the frame, padded to a multiple of 8 bytes.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from coco_elements.ports.base import LARGEST_BATCH, READ_BYTES
from coco_elements.runtime.links.framing import (
    METADATA_WORDS,
    WINDOW_BYTES,
    read_record,
    write_record,
)
from coco_elements.sdk import Batch, Bytes, Int64s, Packets, inline
from coco_elements.sdk.batch import PACKET, extra_segments
from coco_elements.sdk.octets import copy
from coco_elements.sdk.steps import Step

# An engine writes to this many channels at most, which take up to 40 MiB. Further lanes use the
# link itself.
MOST_CHANNELS = 32
RECORD, LONGEST_FRAME = 8 * (METADATA_WORDS + 1), 1 << 18
_WEIGHT_UNIT = 1 << 20
# What a read has met besides frames. A record of zeros is the sender's request for credit.
REQUEST, INCOMPLETE, INVALID = 1, 2, 4


class Records(NamedTuple):
    """Memory for records. A position wraps around at WINDOW_BYTES, but a record never does."""

    octets: Bytes
    words: Int64s  # the same memory


@inline
def _stride(length: int) -> int:
    return RECORD + length + 7 & ~7


@inline
def write_frames(
    to: Records, space: tuple[int, int, int], data: Bytes, packets: Packets, batch: Any
) -> tuple[int, int]:
    """Defers the frames that do not fit. `space` is a position, and the free bytes and packets.

    Returns the bytes and the packets that it has used.
    """
    (position, room, credit), weight = space, int(min(batch["weight"], 1e12) * _WEIGHT_UNIT)
    count = size = wire_packets = 0
    while count < len(packets) and wire_packets < credit:
        packet, at = packets[count], (position + size) % WINDOW_BYTES
        if size + _stride(packet["length"]) > room:
            break
        write_record(packet, True, to.words, at >> 3)
        to.words[(at >> 3) + METADATA_WORDS] = weight
        copy(to.octets, at + RECORD, data, packet["offset"], packet["length"])
        count, size = count + 1, size + _stride(packet["length"])
        wire_packets += 1 + extra_segments(packet)
    batch["deferred"] = len(packets) - count
    return size, wire_packets


@inline
def read_frames(
    source: Records, filled: tuple[int, int], data: Bytes, packets: Packets, batch: Any
) -> tuple[int, int, int, int]:
    """Copies frames out. `filled` is a position, and the number of bytes that wait there.

    Returns the frames, the bytes and the packets that it has read, and what else it has met.
    """
    (position, waiting), offered = filled, 0.0
    count = size = used = wire_packets = met = 0
    most = len(data) if batch["in_python"] else READ_BYTES
    while used < waiting and count < len(packets) and size < most:
        packet, at = packets[count], (position + used) % WINDOW_BYTES
        if waiting - used < RECORD:
            met |= INCOMPLETE
            break
        read_record(source.words, at >> 3, packet)
        length, weight = packet["length"], source.words[(at >> 3) + METADATA_WORDS]
        if not length and not weight:
            met, used = met | REQUEST, used + RECORD
            continue
        if length > LONGEST_FRAME or weight < _WEIGHT_UNIT:
            return 0, 0, 0, INVALID
        if _stride(length) > waiting - used:
            met |= INCOMPLETE
            break
        if size + length > len(data):
            break
        copy(data, size, source.octets, at + RECORD, length)
        packet["offset"], count, size, used = size, count + 1, size + length, used + _stride(length)
        wire_packets += 1 + extra_segments(packet)
        offered += (1 + extra_segments(packet)) * (weight / _WEIGHT_UNIT)
    batch["weight"] = offered / max(1, wire_packets)
    return count, used, wire_packets, met


class ChannelWriter(ABC):
    """The sender's end."""

    step: Step
    room_fd: int  # wakes the engine after `ask_for_room`
    # Whether the receiver has the packets by the time that it gets a later message on the link.
    arrives_first = True

    @property
    def broken(self) -> bool:
        return False

    def write(self, batch: Batch) -> int:
        """Writes frames from the start of a batch, and returns how many there was room for."""
        return len(batch) - int(self.step.run(batch).scratch.batch[0]["deferred"])

    @abstractmethod
    def ask_for_room(self) -> None:
        """Has `room_fd` signalled when the receiver next takes packets."""

    @abstractmethod
    def progress(self) -> tuple[int, int]:
        """Returns how many packets were written, and how many taken, since the last call."""

    @abstractmethod
    def close(self) -> None:
        """The receiver takes nothing more."""


class ChannelReader(ABC):
    """The receiver's end."""

    step: Step
    packets_fd: int  # wakes the engine when packets have come

    @property
    def closed(self) -> bool:
        """Whether the sender has said, other than through `packets_fd`, that it has closed."""
        return False

    @property
    @abstractmethod
    def broken(self) -> bool:
        """Whether the sender has written something invalid."""

    @property
    @abstractmethod
    def waiting_bytes(self) -> int: ...

    @abstractmethod
    def set_parser(self, parse: Step) -> None: ...

    def receive(self) -> None:  # noqa: B027 - a ring has nothing to do
        """Makes `waiting_bytes` include all that has come."""

    def read(self, chain: str) -> Batch | None:
        """Returns frames that are not parsed yet. The fast path reads no more until `confirm`."""
        self.receive()
        if (size := min(self.waiting_bytes, WINDOW_BYTES)) < RECORD:
            return None
        data = np.empty(size, np.uint8)
        packets = np.empty(min(LARGEST_BATCH, size // RECORD), PACKET)
        count, scratch = self.step.fill(data, packets, False)
        weight = float(scratch.batch[0]["weight"])
        return Batch(chain, data, packets[:count], weight) if count else None

    @abstractmethod
    def confirm(self, packets: int) -> None:
        """Tells the sender that the engine has taken what `read` returned."""

    @abstractmethod
    def close(self) -> None: ...
