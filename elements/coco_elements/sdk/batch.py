"""A batch: frames of one chain and direction in one byte array, with a record for each."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from coco_elements.sdk.jit import Bools, Bytes, inline, kernel, records
from coco_elements.sdk.octets import copy

PACKET = np.dtype(
    [
        ("time", "i8"),  # of arrival, in nanoseconds since 1970
        # An IPv4 address is the low half of `..._low`.
        ("src_high", "i8"),
        ("src_low", "i8"),
        ("dst_high", "i8"),
        ("dst_low", "i8"),
        ("offset", "i4"),  # of the frame in the batch's data
        ("length", "i4"),
        ("missing", "i4"),  # bytes that a capture's snap length cut off
        ("mark", "i4"),  # set by one element for later ones; 0 is no mark
        # From the frame's start: the IP header, the next one, the payload, and its end.
        ("l3", "i4"),
        ("l4", "i4"),
        ("payload", "i4"),
        ("end", "i4"),
        ("flags", "i4"),  # see `headers`
        ("version", "i4"),  # of IP; 0 for other frames
        ("protocol", "i4"),
        ("src_port", "i4"),
        ("dst_port", "i4"),
        ("bucket", "i4"),
    ],
    align=True,
)
Packets = Annotated[NDArray[Any], records(PACKET)]


@inline
def describe(packet: Any, offset: int, length: int, now: int) -> None:
    """Fills in a new frame's record, but for what parsing does."""
    packet["offset"], packet["length"], packet["time"] = offset, length, now
    packet["missing"] = packet["mark"] = packet["flags"] = 0


@kernel
def _total_length(packets: Packets) -> int:
    total = 0
    for i in range(len(packets)):
        total += packets[i]["length"]
    return total


@kernel
def _select(packets: Packets, mask: Bools, wanted: bool, chosen: Packets) -> int:
    count = 0
    for i in range(len(packets)):
        if mask[i] == wanted:
            chosen[count] = packets[i]
            count += 1
    return count


@kernel
def _pack(data: Bytes, packets: Packets, packed: Bytes) -> None:
    at = 0
    for i in range(len(packets)):
        packet = packets[i]
        copy(packed, at, data, packet["offset"], packet["length"])
        packet["offset"] = at
        at += packet["length"]


@kernel
def _append(data: Bytes, packets: Packets, at: int, joined: Bytes, copies: Packets) -> None:
    for i in range(len(packets)):
        copy(joined, at, data, packets[i]["offset"], packets[i]["length"])
        copies[i] = packets[i]
        copies[i]["offset"] = at
        at += packets[i]["length"]


class SideEffects:
    """What an element did with a batch, besides passing packets on. The engine sees to it."""

    def __init__(self) -> None:
        self.drops: Counter[str] = Counter()
        self.held: list[tuple[Batch, str]] = []
        self.made: list[tuple[bytes, bool]] = []  # each frame, and whether it goes backward
        self.error: BaseException | None = None


Aftermath = SideEffects  # Its former name, which plug-ins may still use.


class Batch:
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
    )

    def __init__(self, chain: str, data: Bytes, packets: Packets, weight: float = 1.0) -> None:
        self.chain = chain
        self.data = data
        self.packets = packets
        self.size = _total_length(packets)
        # Packets offered to the chain for each one here: above 1 while the entry port sheds load.
        self.weight = weight
        self.flags = -1  # has every flag that one of its packets has, and perhaps more
        # These three are for the element that has the batch now.
        self.backward = False  # it came in at the egress
        self.part = 1.0  # of this direction's traffic, that this replica gets
        self.side_effects: SideEffects | None = None

    @classmethod
    def of(cls, chain: str, frames: Sequence[bytes]) -> "Batch":
        """A batch of these frames, their headers not yet parsed."""
        packets = np.zeros(len(frames), PACKET)
        packets["length"] = [len(frame) for frame in frames]
        packets["offset"] = np.cumsum(packets["length"]) - packets["length"]
        return cls(chain, np.frombuffer(bytearray().join(frames), np.uint8), packets)

    @classmethod
    def join(cls, batches: Sequence["Batch"]) -> "Batch":
        """One batch with copies of these, which are of one chain and not all empty."""
        data = np.empty(sum(batch.size for batch in batches), np.uint8)
        packets = np.empty(sum(len(batch.packets) for batch in batches), PACKET)
        at = count = 0
        offered = 0.0
        for batch in batches:
            _append(batch.data, batch.packets, at, data, packets[count:])
            at, count = at + batch.size, count + len(batch.packets)
            offered += batch.weight * len(batch.packets)
        return cls(batches[0].chain, data, packets, max(1, offered / count))

    def __len__(self) -> int:
        return len(self.packets)

    def frames(self) -> Iterator[bytes]:
        for offset, length in self.packets[["offset", "length"]].tolist():
            yield self.data[offset : offset + length].tobytes()

    def drop(self, mask: Bools, reason: str) -> None:
        """Removes the packets where `mask` is true. The engine counts them under `reason`."""
        if count := self._remove(mask):
            self._effects().drops[reason] += count

    def drop_by(self, verdicts: Bytes, reasons: Sequence[str]) -> None:
        """Verdict 0 keeps a packet, and verdict n drops it under the nth reason, from 1."""
        counts = np.bincount(verdicts, minlength=len(reasons) + 1)[1:].tolist()
        drops = {reason: count for reason, count in zip(reasons, counts, strict=True) if count}
        if self._remove(verdicts != 0):
            self._effects().drops.update(drops)

    def hold(self, mask: Bools, reason: str) -> None:
        """Sets packets aside. They come again after `Element.release`, or count under `reason`."""
        if held := self.select(mask):
            held.pack()
            self._remove(mask)
            self._effects().held.append((held, reason))

    def emit(self, frame: bytes, backward: bool) -> None:
        """Sends a frame of the element's own making, towards the ingress if `backward`."""
        self._effects().made.append((frame, backward))

    def report(self, error: BaseException) -> None:
        """Shows an error in the chain's status, as raising it would, but keeps the batch."""
        self._effects().error = error

    def select(self, mask: Bools) -> "Batch":
        return Batch(self.chain, self.data, self._where(mask, True), self.weight)

    def take(self, count: int) -> "Batch":
        """Splits off the first packets."""
        head = Batch(self.chain, self.data, self.packets[:count], self.weight)
        head.flags, self.packets = self.flags, self.packets[count:]
        self.size -= head.size
        return head

    def pass_weight_to(self, first: "Batch") -> None:
        """Lets news of shed packets jump a queue, to the batch that is first in it.

        Were it to wait, a stage with a small share would hear of its load late, and stay small.
        """
        if self.weight > 1:
            first.weight += (self.weight - 1) * len(self) / len(first)
            self.weight = 1

    def pack(self) -> None:
        """Moves the frames, back to back, into an array of their own."""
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
        kept = self._where(mask, False)
        if count := len(self.packets) - len(kept):
            self.packets, self.size = kept, _total_length(kept)
        return count

    def _where(self, mask: Bools, wanted: bool) -> Packets:
        if len(mask) != len(self.packets):
            raise ValueError(f"a mask of {len(mask)} for a batch of {len(self.packets)}")
        chosen = np.empty(len(mask), PACKET)
        return chosen[: _select(self.packets, mask, wanted, chosen)]
