"""Small eBPF programs for tc, which do what nftables cannot.

nftables cannot hand a frame to the receiving side of an interface, and it does not see the sockets
of another network namespace. Its `fwd` also spoils the checksum of a frame that came out of a
verified tunnel datagram, and the receiver then discards good UDP.
"""

import contextlib
import ctypes
import os
import platform
import struct
from collections.abc import Iterator
from typing import NamedTuple

# `check_socket` adds this to a packet's mark.
HAS_SOCKET = 2

_SYSTEM_CALLS = {"x86_64": 321, "aarch64": 280, "riscv64": 280, "ppc64le": 361}
_PROGRAM_LOAD, _CLASSIFIER = 5, 3
# Opcodes. `_SET` and `_STORE_16` take a constant, and jumps compare the lower 32 bits with one.
_SET, _COPY, _ADD, _OR, _CALL, _EXIT = 0xB7, 0xBF, 0x07, 0x47, 0x85, 0x95
_LOAD_16, _LOAD_32, _STORE_16, _STORE_32 = 0x69, 0x61, 0x6A, 0x63
_SKIP_IF_EQUAL, _SKIP_UNLESS_EQUAL = 0x16, 0x56
# Helper functions, which take their arguments in registers 1 to 5, and return in register 0.
_STORE_BYTES, _REDIRECT, _LOAD_BYTES, _GET_SOCKET_COOKIE, _REDIRECT_NEIGH = 9, 23, 26, 46, 152
_PACKET, _STACK = 6, 10  # registers
_MARK = 8  # the offset in struct __sk_buff
_BUFFER = -16  # the offset of room for two MACs on the stack
_DROP = 2
_libc = ctypes.CDLL(None, use_errno=True)


class Instruction(NamedTuple):
    opcode: int
    register: int = 0
    source: int = 0
    offset: int = 0
    constant: int = 0


Program = list[Instruction]
_START = [Instruction(_COPY, _PACKET, 1)]


def _set(register: int, constant: int) -> Instruction:
    return Instruction(_SET, register, constant=constant)


def _drop_unless_result_is(constant: int) -> Program:
    skip = Instruction(_SKIP_IF_EQUAL, offset=2, constant=constant)
    return [skip, _set(0, _DROP), Instruction(_EXIT)]


def _copy_bytes(helper: int, offset: int, length: int) -> Program:
    """Copies between the frame and the buffer, in the direction that the helper has."""
    return [
        Instruction(_COPY, 1, _PACKET),
        _set(2, offset),
        Instruction(_COPY, 3, _STACK),
        Instruction(_ADD, 3, constant=_BUFFER),
        _set(4, length),
        _set(5, 0),
        Instruction(_CALL, constant=helper),
        *_drop_unless_result_is(0),
    ]


def _words(macs: bytes) -> Iterator[tuple[int, int]]:
    """Each two bytes as a number, with its place in the buffer."""
    for position, (word,) in enumerate(struct.iter_unpack("=H", macs)):
        yield _BUFFER + 2 * position, word


def _redirect(interface: int, receive: bool) -> Program:
    call = Instruction(_CALL, constant=_REDIRECT)
    return [_set(1, interface), _set(2, receive), call, Instruction(_EXIT)]


def _leave_tunnel(key_mac: bytes, macs: bytes, mark: int) -> Program:
    """Drops a frame without the key, and marks any other.

    `macs` replaces the frame's source MAC, or both of its MACs.
    """
    program = _START + _copy_bytes(_LOAD_BYTES, 6, 6)
    for at, word in _words(key_mac):
        program += [Instruction(_LOAD_16, 0, _STACK, at), *_drop_unless_result_is(word)]
    program += (Instruction(_STORE_16, _STACK, 0, at, word) for at, word in _words(macs))
    program += _copy_bytes(_STORE_BYTES, 12 - len(macs), len(macs))
    return [*program, _set(0, mark), Instruction(_STORE_32, _PACKET, 0, _MARK)]


def receive_from_tunnel(key_mac: bytes, macs: bytes, mark: int, interface: int) -> Program:
    """Has the interface receive the frames that have the key, with `macs` as their two MACs."""
    return _leave_tunnel(key_mac, macs, mark) + _redirect(interface, receive=True)


def send_from_tunnel(
    key_mac: bytes, own_mac: bytes, chain_mac: bytes, mark: int, interface: int
) -> Program:
    """Has the interface send the frames that have the key.

    An element never sees a peer's MAC, so it addresses its answer to `chain_mac`. Linux then looks
    up the next hop, by the pod's own routes.
    """
    call = Instruction(_CALL, constant=_REDIRECT_NEIGH)
    routed = [_set(1, interface), _set(2, 0), _set(3, 0), _set(4, 0), call, Instruction(_EXIT)]
    for at, word in _words(chain_mac):
        skip = Instruction(_SKIP_UNLESS_EQUAL, offset=len(routed), constant=word)
        routed = [Instruction(_LOAD_16, 0, _STACK, at), skip, *routed]
    program = _leave_tunnel(key_mac, own_mac, mark) + _copy_bytes(_LOAD_BYTES, 0, 6)
    return program + routed + _redirect(interface, receive=False)


def check_socket(interface: int) -> Program:
    """Marks a packet that a process on this node has sent, and has the interface receive it.

    A packet belongs to the socket that sent it until a host receives it at the IP layer, so one
    that the node has forwarded has none.
    """
    return [
        *_START,
        Instruction(_CALL, constant=_GET_SOCKET_COOKIE),
        Instruction(_SKIP_IF_EQUAL, offset=3, constant=0),
        Instruction(_LOAD_32, 0, _PACKET, _MARK),
        Instruction(_OR, constant=HAS_SOCKET),
        Instruction(_STORE_32, _PACKET, 0, _MARK),
        *_redirect(interface, receive=True),
    ]


@contextlib.contextmanager
def loaded(program: Program) -> Iterator[int]:
    """Yields the program's file descriptor. A filter that was given it keeps the program."""
    if (number := _SYSTEM_CALLS.get(platform.machine())) is None:
        raise OSError(f"the agent does not support the architecture {platform.machine()}")
    encoded = b"".join(
        struct.pack("<BBhI", i.opcode, i.source << 4 | i.register, i.offset, i.constant % (1 << 32))
        for i in program
    )
    code, licence = ctypes.create_string_buffer(encoded), ctypes.create_string_buffer(b"MIT")
    pointers = ctypes.addressof(code), ctypes.addressof(licence)
    request = struct.pack("=IIQQ", _CLASSIFIER, len(program), *pointers)
    descriptor = _libc.syscall(number, _PROGRAM_LOAD, request, len(request))
    if descriptor < 0:
        error = ctypes.get_errno()
        raise OSError(error, f"cannot load an eBPF program: {os.strerror(error)}")
    try:
        yield descriptor
    finally:
        os.close(descriptor)
