"""Deals with the work that a sender left to its network card.

A frame that crosses a veth pair never meets a card. With Linux's default offloads it arrives with a
checksum that covers only the pseudo-header, and it may be up to 64 KiB long. A large TCP frame goes
through the chain as it is, and gets its checksum only where something needs it.
"""

from typing import Any, NamedTuple

from coco_elements.ports.sockets.segmentation import (
    TCP_CHECKSUM,
    is_whole_tcp,
    pseudo_header,
    segment_sizes,
)
from coco_elements.sdk import Bytes, Packets, frame_of, inline, kernel, wide
from coco_elements.sdk.batch import SEGMENTS_SHIFT, extra_segments
from coco_elements.sdk.headers import FRAGMENT, TCP, UDP, UNREADABLE
from coco_elements.sdk.octets import add_words, fold, get16, part, put16, sum_payload
from coco_elements.sdk.steps import Step, unpack

_SYN, _END_OF_OPTIONS, _NO_OPERATION, _MSS = 0x02, 0, 1, 2
_UDP_CHECKSUM = 6


class _Wire(NamedTuple):
    mtu: int


@inline
def _finish_checksum(frame: Bytes, packet: Any, field: int) -> None:
    checksum = ~sum_payload(part(frame, packet["l4"], packet["end"] - packet["l4"])) & 0xFFFF
    put16(frame, field, 0xFFFF if checksum == 0 and packet["protocol"] == UDP else checksum)


@kernel
def _accept(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    """Counts the segments of large TCP frames, and completes other frames' unfinished checksums.

    A checksum that is wrong in any other way is left as it is, for the receiver to detect.
    """
    mtu = unpack(state, _Wire).mtu
    for i in range(len(packets)):
        packet = packets[i]
        if packet["protocol"] not in (TCP, UDP) or packet["flags"] & (FRAGMENT | UNREADABLE):
            continue
        frame, end = frame_of(data, packet), packet["end"]
        field = packet["l4"] + (TCP_CHECKSUM if packet["protocol"] == TCP else _UDP_CHECKSUM)
        if field + 2 > end or get16(frame, field) != pseudo_header(frame, packet, end):
            continue
        if packet["protocol"] == TCP and end - packet["l3"] > mtu:
            headers, step = segment_sizes(frame, packet, mtu)
            if step and not frame[packet["l4"] + 13] & _SYN:
                packet["flags"] |= (end - headers - 1) // step << SEGMENTS_SHIFT
                continue
        _finish_checksum(frame, packet, field)
    return 0


class AcceptStep(Step):
    """The step for frames that have just been received and parsed."""

    def __init__(self, mtu: int) -> None:
        super().__init__(_accept, _Wire(mtu))

    def set_mtu(self, mtu: int) -> None:
        """Sets the MTU of the network that the frames come from."""
        self.bind(_Wire(mtu))


@kernel
def finish_large_frames(data: Bytes, packets: Packets) -> None:
    """Gives each large frame a valid TCP checksum, whatever it has now."""
    for i in range(len(packets)):
        packet, field = packets[i], packets[i]["l4"] + TCP_CHECKSUM
        if extra_segments(packet) and is_whole_tcp(packet) and field + 2 <= packet["end"]:
            frame = frame_of(data, packet)
            put16(frame, field, pseudo_header(frame, packet, packet["end"]))
            _finish_checksum(frame, packet, field)


@kernel
def clamp_mss(data: Bytes, packets: Packets, mtu: int) -> None:
    """Lowers the segment size that each SYN offers, so that TCP's packets will fit the MTU."""
    for i in range(len(packets)):
        packet = packets[i]
        at, end = wide(packet["l4"]) + 20, wide(packet["payload"])
        if packet["protocol"] != TCP or packet["flags"] & (FRAGMENT | UNREADABLE) or at >= end:
            continue
        frame = data[packet["offset"] : packet["offset"] + packet["length"]]
        if not frame[packet["l4"] + 13] & _SYN:
            continue
        while at + 4 <= end and frame[at] != _MSS and frame[at] != _END_OF_OPTIONS:
            at += 1 if frame[at] == _NO_OPERATION else max(2, wide(frame[at + 1]))
        most = mtu - (40 if packet["version"] == 4 else 60)
        if at + 4 <= end and frame[at] == _MSS and get16(frame, at + 2) > most:
            field, before = packet["l4"] + 16, fold(add_words(frame, packet["l4"], end))
            put16(frame, at + 2, most)
            change = (~before & 0xFFFF) + fold(add_words(frame, packet["l4"], end))
            put16(frame, field, ~fold((~get16(frame, field) & 0xFFFF) + change))
