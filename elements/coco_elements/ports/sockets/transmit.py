"""Sends a batch through a socket: split to the MTU, behind a tunnel's header, with sendmmsg.

No payload is copied. Each datagram is two pieces of memory: its headers, and a part of its frame.
A run of datagrams with one size and destination passes the network stack as one message, which
Linux splits at the end (UDP GSO).
"""

import errno
import socket
from collections.abc import Sequence
from functools import cache
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coco_elements.ports.base import BATCH
from coco_elements.ports.sockets import libc
from coco_elements.ports.sockets.messages import MESSAGE, NAME_SIZE, VECTOR, Messages, Vectors
from coco_elements.ports.sockets.offload import finish_large_frames
from coco_elements.ports.sockets.segmentation import (
    VIRTIO_HEADER,
    fix_headers,
    is_whole_tcp,
    request_gso,
    segment_sizes,
    suits_gso,
)
from coco_elements.sdk import Bytes, Packets, frame_of, inline, kernel, records, wide
from coco_elements.sdk.batch import extra_segments
from coco_elements.sdk.octets import copy, part
from coco_elements.sdk.steps import Scratch, Step, StepAddress, call, unpack

_TOO_BIG, _SEND_FAILED, FIRST_OWN_VERDICT = 1, 2, 3
_UDP_SEGMENT = 103
# The most that Linux will split one message into.
_MOST_SEGMENTS, _MOST_BYTES = 64, 65_000
# One system call sends this many datagrams at most, with this many bytes of copied headers.
_DATAGRAMS, _STAGING = 1024, 1 << 18
_EAGAIN, _EIO, _EINVAL, _EMSGSIZE = -errno.EAGAIN, -errno.EIO, -errno.EINVAL, -errno.EMSGSIZE

_SETTINGS = np.dtype(
    [
        ("ready", "i8"),  # The destination is known. Until then, batches are left to Python.
        ("congested", "i8"),  # Python has frames that must go first.
        ("mtu", "i8"),
        ("gso", "i8"),  # The header is a virtio header, with which large TCP frames stay whole.
        ("only_tcp", "i8"),  # Other frames stay whole, and the kernel fragments the datagram.
        ("largest_grouped", "i8"),
        ("sent_segments", "i8"),  # of the frame at which the socket became full
    ]
)
# A struct cmsghdr with a segment size, and after it which datagrams the message has.
_GROUP = np.dtype(
    [("size", "i8"), ("level", "i4"), ("type", "i4"), ("step", "u2")]
    + [(name, "i8") for name in ("first_frame", "first_segment", "last_frame", "room")],
    align=True,
)
_CONTROL_SIZE = 24
_USED = np.dtype([("messages", "i8"), ("vectors", "i8"), ("staging", "i8")])
# The address of a struct sockaddr, and how many bytes are taken off the start of each frame.
TUNNEL = np.dtype([("name", "i8"), ("stripped", "i8")])
Settings = Annotated[NDArray[Any], records(_SETTINGS)]  # an array of one record


class Tunnels(NamedTuple):
    """The ways in which a port sends frames."""

    rows: Annotated[NDArray[Any], records(TUNNEL)]
    headers: Bytes  # one for each row, all of one size
    names: Bytes  # the memory that the rows point to

    @classmethod
    def to_one(
        cls, name: Bytes, headers: Sequence[bytes], stripped: Sequence[int] = (0,)
    ) -> "Tunnels":
        """Makes tunnels that all have one destination."""
        rows = np.array([(name.ctypes.data, size) for size in stripped], TUNNEL)
        return cls(rows, np.frombuffer(bytearray().join(headers), np.uint8), name)


class _Queue(NamedTuple):
    """The datagrams of one system call."""

    messages: Messages
    groups: Annotated[NDArray[Any], records(_GROUP)]  # one for each message
    vectors: Vectors
    staging: Bytes
    used: Annotated[NDArray[Any], records(_USED)]  # one record


class _Sender(NamedTuple):
    fd: int
    settings: Settings
    tunnels: Tunnels
    choose: StepAddress
    queue: _Queue


@cache
def _shared_queue() -> _Queue:
    """One thread does all of an engine's I/O, so its ports share this."""
    messages, groups = np.zeros(BATCH, MESSAGE), np.zeros(BATCH, _GROUP)
    groups[["size", "level", "type"]] = 18, socket.IPPROTO_UDP, _UDP_SEGMENT
    messages["control"] = groups.ctypes.data + np.arange(BATCH) * _GROUP.itemsize
    vectors, staging = np.zeros(2 * _DATAGRAMS, VECTOR), np.empty(_STAGING, np.uint8)
    return _Queue(messages, groups, vectors, staging, np.zeros(1, _USED))


@inline
def _add(sender: _Sender, name: int, head: Bytes, body: Bytes, place: tuple[int, int]) -> None:
    """Queues a datagram. `place` has the numbers of its frame and its segment."""
    messages, groups, vectors, _, used = sender.queue
    count, at, size = used[0]["messages"], used[0]["vectors"], len(head) + len(body)
    vectors[at]["base"], vectors[at]["size"] = libc.address_of(head), len(head)
    vectors[at + 1]["base"], vectors[at + 1]["size"] = libc.address_of(body), len(body)
    used[0]["vectors"] += 2
    message, group = messages[max(0, count - 1)], groups[max(0, count - 1)]
    if count and group["room"] and message["name"] == name and size <= group["step"]:
        # Only the last datagram of a message may be shorter.
        group["room"] = group["room"] - 1 if size == group["step"] else 0
        message["vectors"], message["control_size"] = message["vectors"] + 2, _CONTROL_SIZE
    else:
        message, group, used[0]["messages"] = messages[count], groups[count], count + 1
        message["vector"], message["vectors"] = libc.address_of(part(vectors, at, 2)), 2
        message["name"], message["name_size"] = name, NAME_SIZE if name else 0
        message["control_size"] = group["room"] = 0
        group["step"], group["first_frame"], group["first_segment"] = size, place[0], place[1]
        if 0 < size <= sender.settings[0]["largest_grouped"]:
            group["room"] = min(_MOST_SEGMENTS, _MOST_BYTES // size) - 1
    group["last_frame"] = place[0]


@inline
def _has_room(queue: _Queue, staged: int) -> bool:
    used = queue.used[0]
    if used["messages"] == len(queue.messages) or used["vectors"] == len(queue.vectors):
        return False
    return bool(used["staging"] + staged <= len(queue.staging))


@inline
def _fill_queue(
    sender: _Sender, data: Bytes, packets: Packets, scratch: Scratch, start: tuple[int, int]
) -> tuple[int, int]:
    """Queues datagrams from a frame's segment on. Returns the first that there was no room for."""
    settings, (tunnels, tunnel_headers, _), queue = sender.settings[0], sender.tunnels, sender.queue
    used, size = queue.used[0], len(tunnel_headers) // max(1, len(tunnels))
    used["messages"] = used["vectors"] = used["staging"] = 0
    for i in range(start[0], len(packets)):
        if scratch.verdicts[i]:
            continue
        packet, frame, row = packets[i], frame_of(data, packets[i]), scratch.rows[i]
        name, stripped = tunnels[row]["name"], tunnels[row]["stripped"]
        head, headers, step = part(tunnel_headers, row * size, size), wide(0), wide(0)
        if len(frame) - packet["l3"] > settings["mtu"]:
            if is_whole_tcp(packet) or not settings["only_tcp"]:
                headers, step = segment_sizes(frame, packet, settings["mtu"])
            if not step and not settings["only_tcp"]:
                scratch.verdicts[i] = _TOO_BIG
                continue
        if not step or (settings["gso"] and suits_gso(packet)):
            if not _has_room(queue, size):
                return i, 0
            if step:
                head = part(queue.staging, used["staging"], VIRTIO_HEADER)
                used["staging"] += VIRTIO_HEADER
                request_gso(head, frame, packet, step)
            elif extra_segments(packet):
                finish_large_frames(data, part(packets, i, 1))
            _add(sender, name, head, part(frame, stripped, len(frame) - stripped), (i, 0))
            continue
        rest = packet["end"] - headers
        for number in range(start[1] if i == start[0] else 0, (rest + step - 1) // step):
            if not _has_room(queue, size + headers):
                return i, number
            staged = part(queue.staging, used["staging"], size + headers)
            payload = part(frame, headers + number * step, min(step, rest - number * step))
            used["staging"] += len(staged)
            copy(staged, size, frame, 0, headers)
            fix_headers(part(staged, size, headers), payload, packet, number, step)
            copy(staged, stripped, head, 0, size)
            _add(sender, name, part(staged, stripped, len(staged) - stripped), payload, (i, number))
    return len(packets), 0


@inline
def _flush(sender: _Sender, verdicts: Bytes) -> tuple[int, bool]:
    """Sends the queue. Returns the first unsent message or -1, and whether the socket is full."""
    messages, groups, _, _, used = sender.queue
    at, count = 0, used[0]["messages"]
    while at < count:
        sent = libc.sendmmsg(sender.fd, libc.address_of(part(messages, at, 1)), count - at, 0)
        if sent > 0:
            at += sent
            continue
        if sent == _EAGAIN:
            return at, True
        if messages[at]["control_size"] and sent in (_EINVAL, _EMSGSIZE, _EIO):
            # Datagrams over the path's MTU cannot be grouped, and on some devices none can.
            largest = 0 if sent == _EIO else wide(groups[at]["step"]) - 1
            sender.settings[0]["largest_grouped"] = largest
            return at, False
        last = groups[at]["last_frame"]
        for i in range(groups[at]["first_frame"], last + 1):
            verdicts[i] = verdicts[i] or _SEND_FAILED
        while at < count and groups[at]["last_frame"] == last:  # Its other segments are useless.
            at += 1
    return -1, False


@kernel
def _transmit(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    sender, working = unpack(state, _Sender), unpack(scratch, Scratch)
    settings, batch, verdicts = sender.settings[0], working.batch[0], working.verdicts
    if not settings["ready"] or (settings["congested"] and not batch["in_python"]):
        batch["deferred"] = len(packets)
        return 0
    for i in range(len(packets)):
        verdicts[i] = working.rows[i] = 0
    if sender.choose:
        call(sender.choose, data, packets, scratch)
    place, full = (wide(0), wide(settings["sent_segments"])), False
    while place[0] < len(packets) and not full:
        place = _fill_queue(sender, data, packets, working, place)
        unsent, full = _flush(sender, verdicts)
        if unsent >= 0:
            group = sender.queue.groups[unsent]
            place = wide(group["first_frame"]), wide(group["first_segment"])
    batch["deferred"], settings["sent_segments"] = len(packets) - place[0], place[1]
    dropped = 0
    for i in range(place[0]):
        dropped += verdicts[i] != 0
    return dropped


class TransmitStep(Step):
    """The step that sends. It defers the frames that the socket has no room for.

    The next batch that it gets must start with those.
    """

    def __init__(self, fd: int, own_reasons: Sequence[str] = ()) -> None:
        self.settings: Settings = np.zeros(1, _SETTINGS)
        tunnels = Tunnels(np.zeros(1, TUNNEL), np.zeros(0, np.uint8), np.zeros(0, np.uint8))
        self._sender = _Sender(fd, self.settings, tunnels, None, _shared_queue())
        super().__init__(_transmit, self._sender, ("too_big", "send_failed", *own_reasons))

    def group_datagrams(self) -> None:
        self.settings["largest_grouped"] = _MOST_BYTES

    def set_tunnels(self, tunnels: Tunnels, choose: Step | None = None) -> None:
        """The step `choose` may give each frame another row than 0 in `rows`, or a verdict."""
        self.bind(self._sender._replace(tunnels=tunnels, choose=choose))
