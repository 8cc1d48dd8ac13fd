"""The messages that cores exchange on a link, and their layout in bytes."""

import hmac
import struct
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from coco_elements.ports.sockets.offload import finish_large_frames
from coco_elements.sdk import Batch, Packets, inline, kernel, wide
from coco_elements.sdk.batch import PACKET, SEGMENTS_SHIFT, extra_segments
from coco_elements.sdk.headers import BUCKET_VERSION, FOLLOWS, both_ports
from coco_elements.sdk.jit import Int64s

VERSION = 1
# Kind, length of the lane's name, length of the body.
HEADER = struct.Struct("<BxHI")
_BATCH = struct.Struct("<Id")  # packets, weight
PROOF_SIZE = 32
METADATA_WORDS = 3  # 64-bit words for each packet
# How much a lane may have in flight. It covers a few milliseconds without credit from the peer.
WINDOW_PACKETS, WINDOW_BYTES = 2048, 1 << 20
# These lie above a frame's length. With the second, the place of its ports has `extra_segments`.
_FOLLOWS_BIT, _LARGE_BIT = 1 << 31, 1 << 30
_MOST_SEGMENTS = 1 << 15
# The words in the body of WELCOME. Without the first, the peer knows no `_LARGE_BIT` and needs
# checksums. Without the second, it knows no COPY, COPIED or REST, and without the third no CHANNEL.
LARGE_FRAMES, COPY_AHEAD, TCP_CHANNELS = b"large-frames", b"copy-ahead", b"tcp-channels"
OFFERS = b" ".join((LARGE_FRAMES, COPY_AHEAD, TCP_CHANNELS))


class Kind(IntEnum):
    """The type of a message."""

    HELLO = 1  # the lane's stage is the sender's name, the body its proof
    WELCOME = 2  # the body lists what the receiver can take besides, separated by spaces
    PACKETS = 3
    CREDIT = 4  # the lane's oldest batch has been taken
    END = 5  # no more packets will come on this lane
    STATE = 6  # what the sender hands over of the lane's stage
    PHASE = 7  # how far the sender is with the lane's epoch
    DEMAND = 8  # how much of the lane's traffic the sender's replica gets
    RING = 9  # the lane's packets come through shared memory, whose descriptors come with this
    COPY = 10  # flows of the lane's stage, ahead of a handover
    COPIED = 11  # how many of those messages have been stored, or -1 to refuse them
    REST = 12  # like STATE, without the flows that have been copied and have not changed since
    CHANNEL = 13  # in place of HELLO, for a lane's own connection: the proof, and the sender's name


class Lane(NamedTuple):
    """The way into one stage. Each lane has its own queue and credit, so none blocks another."""

    chain: str
    epoch: int = 0
    backward: bool = False
    stage: str = ""

    def encode(self) -> bytes:
        return f"{self.chain}\n{self.epoch}\n{self.backward:d}\n{self.stage}".encode()

    @classmethod
    def decode(cls, name: bytes) -> "Lane":
        chain, epoch, backward, stage = name.decode().split("\n")
        return cls(chain, int(epoch), backward == "1", stage)


def head(kind: Kind, lane: Lane, body_size: int = 0) -> bytes:
    """Returns the bytes that come before a message's body."""
    name = lane.encode()
    return HEADER.pack(kind, len(name), body_size) + name


def proof(token: str, sender: str, receiver: str) -> bytes:
    """Returns an HMAC that proves that the sender has the token, without revealing the token."""
    claim = f"link {VERSION} {BUCKET_VERSION} {sender} {receiver}"
    return hmac.digest(token.encode(), claim.encode(), "sha256")


@inline
def write_record(packet: Any, large_frames: bool, metadata: Int64s, at: int) -> None:
    """Packs the fields of a record that the receiver cannot parse from the frame."""
    ports, bits = both_ports(packet), _FOLLOWS_BIT if packet["flags"] & FOLLOWS else 0
    if large_frames and extra_segments(packet):
        ports, bits = extra_segments(packet), _LARGE_BIT
    metadata[at] = packet["time"]
    metadata[at + 1] = ports << 32 | wide(packet["mark"]) & 0xFFFFFFFF
    metadata[at + 2] = wide(packet["missing"]) << 32 | bits | packet["length"]


@inline
def read_record(metadata: Int64s, at: int, packet: Any) -> None:
    """Reverses `write_record`."""
    packet["time"], packet["mark"] = metadata[at], metadata[at + 1]
    ports, last = metadata[at + 1] >> 32, metadata[at + 2]
    packet["src_port"], packet["dst_port"] = ports >> 16 & 0xFFFF, ports & 0xFFFF
    extra = ports & _MOST_SEGMENTS - 1 if last & _LARGE_BIT else 0
    packet["flags"] = extra << SEGMENTS_SHIFT | (FOLLOWS if last & _FOLLOWS_BIT else 0)
    packet["payload"] = 0
    packet["length"], packet["missing"] = last & _LARGE_BIT - 1, last >> 32


@kernel
def _write_metadata(packets: Packets, large_frames: bool, metadata: Int64s) -> None:
    for i in range(len(packets)):
        write_record(packets[i], large_frames, metadata, METADATA_WORDS * i)


@kernel
def _read_metadata(metadata: Int64s, packets: Packets) -> int:
    """Returns the total length of the frames."""
    offset = 0
    for i in range(len(packets)):
        read_record(metadata, METADATA_WORDS * i, packets[i])
        packets[i]["offset"], offset = offset, offset + packets[i]["length"]
    return offset


@kernel
def _is_packed(packets: Packets) -> bool:
    for i in range(1, len(packets)):
        if packets[i]["offset"] != packets[i - 1]["offset"] + packets[i - 1]["length"]:
            return False
    return True


def write_batch(lane: Lane, batch: Batch, large_frames: bool = True) -> list[memoryview]:
    """Returns the parts of a PACKETS message, for a peer that takes large frames or does not."""
    if batch.has_large_frames and not large_frames:
        finish_large_frames(batch.data, batch.packets)
    if not _is_packed(batch.packets):
        batch.pack()
    metadata = np.empty(METADATA_WORDS * len(batch), np.int64)
    _write_metadata(batch.packets, large_frames, metadata)
    start = int(batch.packets[0]["offset"])
    size = _BATCH.size + metadata.nbytes + batch.size
    front = head(Kind.PACKETS, lane, size) + _BATCH.pack(len(batch), batch.weight)
    return [memoryview(front + metadata.tobytes()), batch.data[start : start + batch.size].data]


def read_batch(lane: Lane, body: bytearray) -> Batch:
    """Decodes the body of a PACKETS message. Raises ValueError if it is inconsistent.

    The caller must parse the headers. Their offsets are not sent, because kernels trust the offsets
    in a record.
    """
    count, weight = _BATCH.unpack_from(body)
    metadata = np.frombuffer(body, np.int64, METADATA_WORDS * count, _BATCH.size).copy()
    data = np.frombuffer(body, np.uint8, offset=_BATCH.size + metadata.nbytes)
    packets = np.empty(count, PACKET)
    if not count or _read_metadata(metadata, packets) != len(data) or not 1 <= weight < 1e12:
        raise ValueError("a batch's frames do not match its metadata")
    return Batch(lane.chain, data, packets, weight)
