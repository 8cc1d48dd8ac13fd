"""Reads pcap and pcapng files, and encodes pcap files."""

import struct
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from coco_elements.capture import link_types
from coco_elements.capture.link_types import ETHERNET

MAX_FRAME = 262_144  # libpcap's own limit
_MAX_BLOCK = 16 << 20
_MICROSECONDS, _NANOSECONDS = 0xA1B2C3D4, 0xA1B23C4D
_SECTION = b"\x0a\x0d\x0d\x0a"
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6


class CaptureError(ValueError):
    """The file cannot be read as a capture. The message says why."""


class Frame(NamedTuple):
    data: bytes  # always Ethernet
    time: int  # nanoseconds since 1970
    missing: int  # bytes that the snap length cut off
    link_type: int = ETHERNET  # the link type that it has in the file


def read(path: Path) -> Generator[Frame, None, None]:
    """Yields the frames of a pcap or pcapng file. Raises CaptureError where it is damaged."""
    with path.open("rb") as file:
        magic = file.read(4)
        file.seek(0)
        try:
            yield from _pcapng(file) if magic == _SECTION else _pcap(file, magic)
        except (struct.error, IndexError):
            raise CaptureError(f"the block before byte {file.tell()} is damaged") from None


def file_header(nanoseconds: bool, link_type: int = ETHERNET) -> bytes:
    """Returns the bytes that a pcap file starts with."""
    magic = _NANOSECONDS if nanoseconds else _MICROSECONDS
    return struct.pack("<IHHiIII", magic, 2, 4, 0, 0, MAX_FRAME, link_type)


def record(frame: Frame, nanoseconds: bool) -> bytes:
    """Returns one frame as it is stored in a pcap file."""
    seconds, rest = divmod(frame.time, 10**9)
    data = link_types.from_ethernet(frame.link_type, frame.data)
    size = len(data)
    fraction = rest if nanoseconds else rest // 1000
    return struct.pack("<IIII", seconds, fraction, size, size + frame.missing) + data


def _exactly(file: BinaryIO, size: int) -> bytes:
    data = file.read(size)
    if len(data) < size:
        raise CaptureError(f"the file is cut off at byte {file.tell()}")
    return data


def _at_end(file: BinaryIO) -> bool:
    if not file.read(1):
        return True
    file.seek(-1, 1)
    return False


def _check_frame(link_type: int, size: int) -> None:
    if link_type not in link_types.KNOWN:
        raise CaptureError(f"link type {link_type} is not Ethernet, raw IP or Linux cooked")
    if size > MAX_FRAME:
        raise CaptureError(f"a frame of {size} bytes is over the limit of {MAX_FRAME}")


def _frame(link_type: int, data: bytes, time: int, wire_size: int) -> Frame:
    if not 0 <= time < 10**9 << 32 or wire_size >= 1 << 31:
        raise CaptureError("a frame's time or length is out of range")
    try:
        whole = link_types.to_ethernet(link_type, data)
    except ValueError as error:
        raise CaptureError(str(error)) from None
    return Frame(whole, time, max(0, wire_size - len(data)), link_type)


def _pcap(file: BinaryIO, magic: bytes) -> Iterator[Frame]:
    known = {
        struct.pack(order + "I", number): (order, tick)
        for order in "<>"
        for number, tick in ((_MICROSECONDS, 1000), (_NANOSECONDS, 1))
    }
    if magic not in known:
        raise CaptureError("not a pcap or pcapng file")
    order, tick = known[magic]
    link_type = struct.unpack(order + "20xI", _exactly(file, 24))[0] & 0xFFFF
    while not _at_end(file):
        seconds, fraction, size, wire_size = struct.unpack(order + "IIII", _exactly(file, 16))
        _check_frame(link_type, size)
        yield _frame(link_type, _exactly(file, size), seconds * 10**9 + fraction * tick, wire_size)


def _ticks_per_second(options: bytes, order: str) -> int:
    """Reads the timestamp resolution from the options of a pcapng interface block."""
    while len(options) >= 4:
        code, size = struct.unpack_from(order + "HH", options)
        if code == 9:
            return int(2 ** (options[4] & 0x7F) if options[4] & 0x80 else 10 ** options[4])
        options = options[4 + (size + 3) // 4 * 4 :]
    return 10**6


def _pcapng(file: BinaryIO) -> Iterator[Frame]:
    order = "<"
    interfaces: list[tuple[int, int, int]] = []  # link type, snap length, ticks per second
    while not _at_end(file):
        head = _exactly(file, 12)
        if head[:4] == _SECTION:
            order = ">" if head[8] == 0x1A else "<"
            interfaces = []
        kind, size = struct.unpack_from(order + "II", head)
        if not 12 <= size <= _MAX_BLOCK:
            raise CaptureError(f"the block at byte {file.tell() - 12} claims {size} bytes")
        body = (head[8:] + _exactly(file, size - 12))[:-4]
        if kind == _INTERFACE:
            link_type, snap = struct.unpack_from(order + "H2xI", body)
            interfaces.append((link_type, snap, _ticks_per_second(body[8:], order)))
        elif kind in (_PACKET, _OLD_PACKET):
            layout = order + ("IIIII" if kind == _PACKET else "H2xIIII")
            index, high, low, size, wire_size = struct.unpack_from(layout, body)
            link_type, _, ticks = interfaces[index]
            _check_frame(link_type, size)
            (data,) = struct.unpack_from(f"{size}s", body, 20)
            yield _frame(link_type, data, (high << 32 | low) * 10**9 // ticks, wire_size)
        elif kind == _SIMPLE_PACKET:
            (wire_size,) = struct.unpack_from(order + "I", body)
            link_type, snap, _ = interfaces[0]
            size = min(wire_size, snap or wire_size)
            _check_frame(link_type, size)
            yield _frame(link_type, struct.unpack_from(f"{size}s", body, 4)[0], 0, wire_size)
