"""Converts a capture's raw IP and Linux cooked packets to Ethernet frames, and losslessly back."""

import struct

ETHERNET = 1
_RAW, _COOKED, _COOKED_2 = (12, 14, 101, 228, 229), 113, 276
KNOWN = {ETHERNET, *_RAW, _COOKED, _COOKED_2}
# A cooked header's fields are stored in place of the two MACs. Version 2 of the header also has a
# four-byte interface index, which is stored in two VLAN tags.
_MACS = struct.Struct("!BBH8s")  # address length, direction, device type, address
_FIRST = struct.Struct("!HHH8s")  # direction, device type, address length, address
_SECOND = struct.Struct("!2sxx2s2sHBB8s")
_TAG = b"\x91\x00"


def to_ethernet(link_type: int, data: bytes) -> bytes:
    """Returns a packet as an Ethernet frame. Raises ValueError if its header is damaged."""
    if link_type == ETHERNET:
        return data
    if link_type in _RAW:
        return bytes(12) + (b"\x86\xdd" if data and data[0] >> 4 == 6 else b"\x08\x00") + data
    try:
        if link_type == _COOKED:
            direction, device, size, address = _FIRST.unpack_from(data)
            return _MACS.pack(size, direction, device, address) + data[_FIRST.size :]
        protocol, high, low, device, direction, size, address = _SECOND.unpack_from(data)
    except struct.error:
        raise ValueError("a Linux cooked header is cut off or damaged") from None
    front: bytes = _MACS.pack(size, direction, device, address) + _TAG + high + _TAG + low
    return front + bytes(protocol) + data[_SECOND.size :]


def from_ethernet(link_type: int, frame: bytes) -> bytes:
    """Reverses `to_ethernet`."""
    if link_type == ETHERNET:
        return frame
    if link_type in _RAW:
        return frame[14:]
    size, direction, device, address = _MACS.unpack_from(frame.ljust(_MACS.size, b"\0"))
    if link_type == _COOKED:
        return _FIRST.pack(direction, device, size, address) + frame[12:]
    fields = frame[20:22], frame[14:16], frame[18:20], device, direction, size, address
    return _SECOND.pack(*fields) + frame[22:]
