"""Network-order fields, copies and checksums, for use inside kernels."""

from typing import Any, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from coco_elements.sdk.jit import Bytes, inline, wide


@inline
def get16(data: Bytes, at: int) -> int:
    return wide(data[at]) << 8 | wide(data[at + 1])


@inline
def get32(data: Bytes, at: int) -> int:
    return get16(data, at) << 16 | get16(data, at + 2)


@inline
def get64(data: Bytes, at: int) -> int:
    return get32(data, at) << 32 | get32(data, at + 4)


@inline
def get48(data: Bytes, at: int) -> int:
    return get16(data, at) << 32 | get32(data, at + 2)


@inline
def put16(data: Bytes, at: int, value: int) -> None:
    data[at] = value >> 8 & 0xFF
    data[at + 1] = value & 0xFF


@inline
def put32(data: Bytes, at: int, value: int) -> None:
    put16(data, at, value >> 16)
    put16(data, at + 2, value)


@inline
def put48(data: Bytes, at: int, value: int) -> None:
    put16(data, at, value >> 32)
    put32(data, at + 2, value)


def _prefetch_for(_: Any, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        word, pointer = ir.IntType(32), cgutils.voidptr_t
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(builder.gep(data, [args[1]]), pointer)
        builder.call(function, [address, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return numba.void(array, numba.int64), generate


# prefetch(array, index) asks for an item ahead of its use. No index can do harm.
prefetch = cast(Any, intrinsic(_prefetch_for))


def _memcpy_for(_: Any, target: Any, to: Any, source: Any, at: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, second = (
            builder.gep(
                context.make_array(signature.args[i])(context, builder, args[i]).data, [args[i + 1]]
            )
            for i in (0, 2)
        )
        cgutils.raw_memcpy(builder, first, second, args[4], 1)
        return context.get_dummy_value()

    return numba.void(target, numba.int64, source, numba.int64, numba.int64), generate


_memcpy = cast(Any, intrinsic(_memcpy_for))


@inline
def copy(target: Bytes, to: int, source: Bytes, at: int, size: int) -> None:
    """memcpy between two arrays. Slice assignment would go byte by byte."""
    if min(to, at, size) < 0 or to + size > len(target) or at + size > len(source):
        raise IndexError("copy out of bounds")
    _memcpy(target, to, source, at, size)


@inline
def add_words(data: Bytes, start: int, end: int) -> int:
    """The Internet checksum's sum over a range, not yet folded."""
    part = data[start:end]
    total = 0
    for word in range(len(part) // 2):
        total += wide(part[2 * word]) << 8 | wide(part[2 * word + 1])
    return total + (wide(part[len(part) - 1]) << 8 if len(part) & 1 else 0)


@inline
def fold(total: int) -> int:
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return total


@inline
def mix(value: int) -> int:
    """Spreads every bit of a 64-bit value over all the others."""
    value = (value ^ (value >> 32 & 0xFFFFFFFF)) * 0x2545F4914F6CDD1D
    value = (value ^ (value >> 29 & 0x7FFFFFFFF)) * 0x5851F42D4C957F2D
    return value ^ (value >> 32 & 0xFFFFFFFF)
