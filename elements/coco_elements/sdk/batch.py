"""A batch of frames, which is the unit that elements work on.

The frames all belong to one chain and one direction. Their bytes lie in one array, and each frame
has a record with its position and its parsed headers.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from coco_elements.sdk.jit import Bools, Bytes, Int32s, inline, kernel, records, wide
from coco_elements.sdk.octets import copy

PACKET = np.dtype(
    [
        ("time", "i8"),  # when it arrived, in nanoseconds since 1970
        # Each address is split into two 64-bit halves. An IPv4 address is in `..._low`.
        ("src_high", "i8"),
        ("src_low", "i8"),
        ("dst_high", "i8"),
        ("dst_low", "i8"),
        ("offset", "i4"),  # where the frame starts in the batch's data
        ("length", "i4"),
        ("missing", "i4"),  # bytes that a capture's snap length cut off
        ("mark", "i4"),  # set by one element for later ones; 0 is no mark
        # Offsets from the frame's start: of the IP header, the transport header, the payload, and
        # the payload's end.
        ("l3", "i4"),
        ("l4", "i4"),
        ("payload", "i4"),
        ("end", "i4"),
        ("flags", "i4"),  # see `headers`
        ("version", "i4"),  # the IP version, or 0 for a frame that is not IP
        ("protocol", "i4"),
        ("src_port", "i4"),
        ("dst_port", "i4"),
        ("bucket", "i4"),
    ],
    align=True,
)
Packets = Annotated[NDArray[Any], records(PACKET)]
# A packet's flags have its `extra_segments` from this bit on.
SEGMENTS_SHIFT = 16


@inline
def extra_segments(packet: Any) -> int:
    """Returns how many more packets than one the wire carries for a frame.

    That is above 0 for a large TCP frame that its sender left to a network card to split. The TCP
    checksum of such a frame is not valid.
    """
    return wide(packet["flags"]) >> SEGMENTS_SHIFT


@inline
def describe(packet: Any, offset: int, length: int, now: int) -> None:
    """Fills in the record of a new frame, except for the fields that the parser sets."""
    packet["offset"], packet["length"], packet["time"] = offset, length, now
    packet["missing"] = packet["mark"] = packet["flags"] = 0


@inline
def wire_length(packet: Any) -> int:
    """Returns the bytes that the wire carries for a frame. Each segment repeats the headers."""
    return wide(packet["length"]) + extra_segments(packet) * wide(packet["payload"])


@kernel
def measure(packets: Packets) -> tuple[int, int, int]:
    """Returns the frames' total length, and the packets and bytes that the wire carries."""
    size = extra = wire_bytes = 0
    for i in range(len(packets)):
        size += packets[i]["length"]
        extra += extra_segments(packets[i])
        wire_bytes += wire_length(packets[i])
    return size, len(packets) + extra, wire_bytes


@kernel
def _select(packets: Packets, mask: Bools, wanted: bool, chosen: Packets) -> int:
    """Copies the records whose mask equals `wanted` into `chosen`, and returns how many."""
    count = 0
    for i in range(len(packets)):
        if mask[i] == wanted:
            chosen[count] = packets[i]
            count += 1
    return count


@kernel
def _pack(data: Bytes, packets: Packets, packed: Bytes) -> None:
    """Copies the frames back to back into `packed`, and updates their offsets."""
    at = 0
    for i in range(len(packets)):
        packet = packets[i]
        copy(packed, at, data, packet["offset"], packet["length"])
        packet["offset"] = at
        at += packet["length"]


@kernel
def _append(data: Bytes, packets: Packets, at: int, joined: Bytes, copies: Packets) -> None:
    """Copies the frames into `joined` from offset `at` on, and their records into `copies`."""
    for i in range(len(packets)):
        copy(joined, at, data, packets[i]["offset"], packets[i]["length"])
        copies[i] = packets[i]
        copies[i]["offset"] = at
        at += packets[i]["length"]


class SideEffects:
    """What an element did with a batch besides passing packets on.

    The engine acts on it when `process` returns: it counts the drops, queues the held packets,
    sends the new frames and reports the error.
    """

    def __init__(self) -> None:
        self.drops: Counter[str] = Counter()
        self.held: list[tuple[Batch, str]] = []
        self.made: list[tuple[bytes, bool]] = []  # each frame, and whether it goes backward
        self.error: BaseException | None = None


Aftermath = SideEffects  # Its former name, which plug-ins may still use.


class Batch:
    """Frames of one chain and direction. `data` has their bytes, and `packets` their records.

    An element may change both in place. It removes packets with `drop`, `drop_by` or `hold`, which
    replace `packets` with a shorter array.
    """

    __slots__ = (
        "backward",
        "chain",
        "data",
        "flags",
        "packets",
        "part",
        "side_effects",
        "size",
        "weight",
        "wire_bytes",
        "wire_packets",
    )

    def __init__(self, chain: str, data: Bytes, packets: Packets, weight: float = 1.0) -> None:
        self.chain = chain
        self.data = data
        self.packets = packets
        # Counters use the last two, in which a large frame counts as its segments.
        self.size, self.wire_packets, self.wire_bytes = measure(packets)
        # How many packets were offered to the chain for each one in this batch. It is above 1 while
        # the receiving port drops packets because of overload.
        self.weight = weight
        self.flags = -1  # A flag that is clear here is clear in every packet.
        # The next three fields are for the element that is processing the batch.
        self.backward = False  # True if the frames entered the chain at the egress.
        self.part = 1.0  # the fraction of this direction's traffic that this replica gets
        self.side_effects: SideEffects | None = None

    @classmethod
    def of(cls, chain: str, frames: Sequence[bytes]) -> "Batch":
        """Makes a batch of these frames. Their headers are not parsed yet."""
        packets = np.zeros(len(frames), PACKET)
        packets["length"] = [len(frame) for frame in frames]
        packets["offset"] = np.cumsum(packets["length"]) - packets["length"]
        return cls(chain, np.frombuffer(bytearray().join(frames), np.uint8), packets)

    @classmethod
    def join(cls, batches: Sequence["Batch"]) -> "Batch":
        """Copies batches of one chain into one batch. At least one of them must have packets."""
        data = np.empty(sum(batch.size for batch in batches), np.uint8)
        packets = np.empty(sum(len(batch.packets) for batch in batches), PACKET)
        at = count = flags = 0
        offered = 0.0
        for batch in batches:
            _append(batch.data, batch.packets, at, data, packets[count:])
            at, count = at + batch.size, count + len(batch.packets)
            offered += batch.weight * batch.wire_packets
            flags |= batch.flags
        joined = cls(batches[0].chain, data, packets)
        joined.weight, joined.flags = max(1, offered / joined.wire_packets), flags
        return joined

    def __len__(self) -> int:
        return len(self.packets)

    @property
    def has_large_frames(self) -> bool:
        return self.wire_packets > len(self.packets)

    def segments(self) -> Int32s:
        """Returns how many packets the wire carries for each frame."""
        return np.asarray((self.packets["flags"] >> SEGMENTS_SHIFT) + 1)

    def frames(self) -> Iterator[bytes]:
        """Yields a copy of each frame's bytes."""
        for offset, length in self.packets[["offset", "length"]].tolist():
            yield self.data[offset : offset + length].tobytes()

    def drop(self, mask: Bools, reason: str) -> None:
        """Removes the packets where `mask` is true. The engine counts them under `reason`."""
        if count := self._remove(mask):
            self._effects().drops[reason] += count

    def drop_by(self, verdicts: Bytes, reasons: Sequence[str]) -> None:
        """Drops packets for several reasons at once, given one verdict for each packet.

        Verdict 0 keeps the packet. Verdict 1 drops it under the first reason, 2 under the second,
        and so on.
        """
        if len(verdicts) != len(self):
            raise ValueError(f"the mask has {len(verdicts)} items for {len(self)} packets")
        segments = self.segments() if self.has_large_frames else None
        counts = np.bincount(verdicts, segments, len(reasons) + 1)[1:].astype(int).tolist()
        drops = {reason: count for reason, count in zip(reasons, counts, strict=True) if count}
        if self._remove(verdicts != 0):
            self._effects().drops.update(drops)

    def hold(self, mask: Bools, reason: str) -> None:
        """Takes the packets where `mask` is true out of the batch, to be processed later.

        The element gets them again after it calls `Element.release`. If that takes over a second,
        or too many packets are held, they are dropped and counted under `reason`.
        """
        if held := self.select(mask):
            held.pack()
            self._remove(mask)
            self._effects().held.append((held, reason))

    def emit(self, frame: bytes, backward: bool) -> None:
        """Sends a new frame towards the egress, or towards the ingress if `backward` is true."""
        self._effects().made.append((frame, backward))

    def report(self, error: BaseException) -> None:
        """Shows an error in the chain's status, as raising it would, but keeps the batch."""
        self._effects().error = error

    def select(self, mask: Bools) -> "Batch":
        """Returns a batch of the packets where `mask` is true. It shares this batch's data."""
        chosen = Batch(self.chain, self.data, self._where(mask, True), self.weight)
        chosen.flags = self.flags
        return chosen

    def take(self, count: int) -> "Batch":
        """Removes the first `count` packets, and returns them as a batch."""
        head = Batch(self.chain, self.data, self.packets[:count], self.weight)
        head.flags, self.packets = self.flags, self.packets[count:]
        self.size -= head.size
        self.wire_packets -= head.wire_packets
        self.wire_bytes -= head.wire_bytes
        return head

    def pass_weight_to(self, first: "Batch") -> None:
        """Moves this batch's extra weight to the batch at the head of the queue that it joins.

        The next stage then learns of an overload at once. If the weight waited in the queue, a
        stage with a small CPU share would see its true load late, and its share would stay small.
        """
        if self.weight > 1:
            first.weight += (self.weight - 1) * self.wire_packets / first.wire_packets
            self.weight = 1

    def pack(self) -> None:
        """Copies the frames back to back into a new array, which frees the space between them."""
        packed = np.empty(self.size, np.uint8)
        _pack(self.data, self.packets, packed)
        self.data = packed

    @property
    def aftermath(self) -> SideEffects | None:
        """The former name of `side_effects`, which plug-ins may still use."""
        return self.side_effects

    @aftermath.setter
    def aftermath(self, value: SideEffects | None) -> None:
        self.side_effects = value

    def _effects(self) -> SideEffects:
        self.side_effects = self.side_effects or SideEffects()
        return self.side_effects

    def _remove(self, mask: Bools) -> int:
        kept, before = self._where(mask, False), self.wire_packets
        if len(kept) < len(self.packets):
            self.packets = kept
            self.size, self.wire_packets, self.wire_bytes = measure(kept)
        return before - self.wire_packets

    def _where(self, mask: Bools, wanted: bool) -> Packets:
        if len(mask) != len(self.packets):
            raise ValueError(f"the mask has {len(mask)} items for {len(self.packets)} packets")
        chosen = np.empty(len(mask), PACKET)
        return chosen[: _select(self.packets, mask, wanted, chosen)]
