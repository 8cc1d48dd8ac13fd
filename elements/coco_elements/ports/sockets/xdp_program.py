"""The eBPF program that hands an interface's frames to an AF_XDP socket.

Loading it needs CAP_BPF and CAP_NET_ADMIN. The kernel detaches it when its process ends.
"""

import contextlib
import ctypes
import errno
import os
import platform
import struct

_SYSTEM_CALLS = {"x86_64": 321, "aarch64": 280}
_MAP_CREATE, _MAP_UPDATE, _MAP_DELETE, _PROGRAM_LOAD, _LINK_CREATE = 0, 2, 3, 5, 28
_SOCKET_MAP, _XDP_PROGRAM, _XDP_HOOK = 17, 6, 37
_XDP_PASS, _REDIRECT_MAP = 2, 51
_LIBC = ctypes.CDLL(None, use_errno=True)


def _bpf(command: int, layout: str, *fields: int | bytes) -> int:
    """Calls bpf(2) with a union bpf_attr. A field that is given as bytes is passed by address."""
    if (number := _SYSTEM_CALLS.get(platform.machine())) is None:
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))
    kept = [ctypes.create_string_buffer(f) if isinstance(f, bytes) else f for f in fields]
    words = (field if isinstance(field, int) else ctypes.addressof(field) for field in kept)
    attributes = struct.pack(layout, *words)
    size = ctypes.c_long(len(attributes))
    result = int(_LIBC.syscall(ctypes.c_long(number), ctypes.c_long(command), attributes, size))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def _instructions(sockets: int) -> list[bytes]:
    """The code of `return bpf_redirect_map(sockets, 0, XDP_PASS)`."""
    code = (
        (0x18, 0x11, sockets),  # r1 = the map. This takes two instructions.
        (0, 0, 0),
        (0xB7, 2, 0),  # r2 = the key
        (0xB7, 3, _XDP_PASS),  # r3 = the verdict while the map is empty
        (0x85, 0, _REDIRECT_MAP),  # call
        (0x95, 0, 0),  # exit
    )
    return [struct.pack("<BBxxi", *instruction) for instruction in code]


class XdpProgram:
    """The program on one interface. Until it is given a socket, it leaves all frames to Linux."""

    def __init__(self, index: int) -> None:
        with contextlib.ExitStack() as stack:
            self._map = _bpf(_MAP_CREATE, "4I", _SOCKET_MAP, 4, 4, 1)
            stack.callback(os.close, self._map)
            code = _instructions(self._map)
            program = _bpf(_PROGRAM_LOAD, "IIQQ", _XDP_PROGRAM, len(code), b"".join(code), b"MIT")
            stack.callback(os.close, program)
            stack.callback(os.close, _bpf(_LINK_CREATE, "4I", program, index, _XDP_HOOK, 0))
            self.close = stack.pop_all().close

    def redirect_to(self, fd: int | None) -> None:
        if fd is None:
            _bpf(_MAP_DELETE, "IQ", self._map, bytes(4))
        else:
            _bpf(_MAP_UPDATE, "IQQQ", self._map, bytes(4), struct.pack("i", fd), 0)
