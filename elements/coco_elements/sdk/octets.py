"""Helpers for kernels: fields in network byte order, memory copies, checksums and hashing.

`get16(data, at)` reads the 16-bit field at an offset, and `put16(data, at, value)` writes it. The
same exist for 32, 48 and 64 bits.
"""

import sys
from collections.abc import Callable
from typing import Any, Protocol, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from coco_elements.sdk.jit import Bytes, inline, wide

A = TypeVar("A")


def _field(context: Any, builder: Any, kind: Any, args: Any, bits: int) -> Any:
    """Emits a pointer to a field of that size, with a bounds check if numba's checks are on."""
    array = context.make_array(kind)(context, builder, args[0])
    if context.enable_boundscheck:
        for at in (args[1], builder.add(args[1], args[1].type(bits // 8 - 1))):
            cgutils.do_boundscheck(context, builder, at, array.nitems)
    return builder.bitcast(builder.gep(array.data, [args[1]]), ir.IntType(bits).as_pointer())


def _swapped(builder: Any, value: Any) -> Any:
    return builder.bswap(value) if sys.byteorder == "little" else value


def _getter(bits: int, swap: bool = True) -> Callable[[Bytes, int], int]:
    """Makes a function that reads a field with one load. Indexing byte by byte is much slower."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load(_field(context, builder, signature.args[0], args, bits), align=1)
        return builder.zext(_swapped(builder, value) if swap else value, ir.IntType(64))

    def get(_: Any, data: Any, at: Any) -> Any:
        return numba.int64(data, numba.int64), generate

    return cast(Callable[[Bytes, int], int], intrinsic(get))


def _putter(bits: int) -> Callable[[Bytes, int, int], None]:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = _swapped(builder, builder.trunc(args[2], ir.IntType(bits)))
        builder.store(value, _field(context, builder, signature.args[0], args, bits), align=1)
        return context.get_dummy_value()

    def put(_: Any, data: Any, at: Any, value: Any) -> Any:
        return numba.void(data, numba.int64, numba.int64), generate

    return cast(Callable[[Bytes, int, int], None], intrinsic(put))


get16, get32, get64 = map(_getter, (16, 32, 64))
put16, put32, put64 = map(_putter, (16, 32, 64))
# These read in the machine's own byte order, which the kernel's structures have.
get_native16, get_native32 = _getter(16, swap=False), _getter(32, swap=False)
_LITTLE_ENDIAN = sys.byteorder == "little"


@inline
def get48(data: Bytes, at: int) -> int:
    return get16(data, at) << 32 | get32(data, at + 2)


@inline
def put48(data: Bytes, at: int, value: int) -> None:
    put16(data, at, value >> 32)
    put32(data, at + 2, value)


def _part_for(_: Any, data: Any, start: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(data)(context, builder, args[0])
        if context.enable_boundscheck:
            beyond = builder.add(array.nitems, array.nitems.type(1))
            for at in (args[1], args[2], builder.add(args[1], args[2])):
                cgutils.do_boundscheck(context, builder, at, beyond)
        array.data, array.nitems = builder.gep(array.data, [args[1]]), args[2]
        array.shape = cgutils.pack_array(builder, [args[2]])
        return array._getvalue()

    return data(data, numba.int64, numba.int64), generate


class _Part(Protocol):
    def __call__(self, data: A, start: int, size: int, /) -> A: ...


# part(data, start, size) is data[start : start + size] without the cost of clipping. The caller
# must know that the range lies within the array.
part = cast(_Part, intrinsic(_part_for))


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


# prefetch(array, index) asks the CPU to load an item into its cache. Any index is safe.
prefetch = cast(Any, intrinsic(_prefetch_for))
# How many packets ahead a loop prefetches, which is enough to hide the memory's latency.
AHEAD = 12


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
    """Copies `size` bytes from `source[at:]` to `target[to:]`, faster than slice assignment."""
    if min(to, at, size) < 0 or to + size > len(target) or at + size > len(source):
        raise IndexError("copy out of bounds")
    _memcpy(target, to, source, at, size)


@inline
def add_words(data: Bytes, start: int, end: int) -> int:
    """Returns the sum that the Internet checksum takes over a range, not yet folded."""
    words = data[start:end]
    total = 0
    for number in range(len(words) >> 2):
        total += get32(words, 4 * number)
    total += get16(words, len(words) & ~3) if len(words) & 2 else 0
    return total + (wide(words[len(words) - 1]) << 8 if len(words) & 1 else 0)


@inline
def fold(total: int) -> int:
    """Folds a sum of up to 48 bits into 16 bits, as the Internet checksum does."""
    total = (total & 0xFFFF) + (total >> 16 & 0xFFFF) + (total >> 32)
    total = (total & 0xFFFF) + (total >> 16)
    return (total & 0xFFFF) + (total >> 16)


@inline
def sum_payload(data: Bytes) -> int:
    """Returns `fold(add_words(data, 0, len(data)))`, and is several times faster for long data.

    The sum does not depend on the byte order (RFC 1071), so it is swapped once, at the end.
    """
    total, whole = 0, len(data) & ~3
    for number in range(whole >> 2):
        total += get_native32(data, 4 * number)
    total = fold(total)
    total = (total >> 8 | total << 8) & 0xFFFF if _LITTLE_ENDIAN else total
    return fold(total + add_words(data, whole, len(data)))


@inline
def mix(value: int) -> int:
    """Hashes a 64-bit value, so that every bit of it affects every bit of the result."""
    value = (value ^ (value >> 32 & 0xFFFFFFFF)) * 0x2545F4914F6CDD1D
    value = (value ^ (value >> 29 & 0x7FFFFFFFF)) * 0x5851F42D4C957F2D
    return value ^ (value >> 32 & 0xFFFFFFFF)
