"""Keeps a group in memory as 64-bit words, so that a kernel can find it by its address.

An array takes two words, for its address and its length. Every other field takes one.
"""

import struct
from collections.abc import Callable, Iterator
from itertools import count
from typing import Any, Protocol, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from coco_elements.sdk._argument_checks import require
from coco_elements.sdk.jit import numba_type

G = TypeVar("G")
_WORD = ir.IntType(64)


class Packed:
    """A group at a fixed address. It keeps the group's arrays alive."""

    def __init__(self, group: tuple[Any, ...], *before: int) -> None:
        """The words in `before` come first."""
        self._kind, self._start = numba_type(type(group).__name__, type(group)), len(before)
        self._words = np.array([*before, *_words(self._kind, group)], np.int64)
        self._group = group
        self.address: int = self._words.ctypes.data

    def bind(self, group: tuple[Any, ...]) -> None:
        """Replaces the group by another of its class. The address stays."""
        self._words[self._start :] = list(_words(self._kind, group))
        self._group = group

    def __index__(self) -> int:
        return self.address


def _words(kind: Any, value: Any) -> Iterator[int]:
    if isinstance(kind, types.BaseNamedTuple):
        require(kind, value)
        for field, item in zip(kind, value, strict=True):
            yield from _words(field, item)
    elif isinstance(kind, types.Array):
        require(kind, value)
        yield from (value.ctypes.data, len(value))
    elif isinstance(kind, types.Float):
        yield struct.unpack("q", struct.pack("d", value))[0]
    else:
        yield 0 if value is None else int(value)


def _load(context: Any, builder: Any, kind: Any, next_word: Callable[[], Any]) -> Any:
    """Emits the code that makes a value from the next words."""
    if isinstance(kind, types.BaseNamedTuple):
        fields = [_load(context, builder, field, next_word) for field in kind]
        return context.make_tuple(builder, kind, fields)
    if isinstance(kind, types.Array):
        array, item = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
        size = _WORD(context.get_abi_sizeof(item))
        data = builder.inttoptr(next_word(), item.as_pointer())
        context.populate_array(
            array, data=data, shape=[next_word()], strides=[size], itemsize=size, meminfo=None
        )
        return array._getvalue()
    if isinstance(kind, types.Float):
        return builder.bitcast(next_word(), ir.DoubleType())
    return context.cast(builder, next_word(), numba.int64, kind)


def _unpack_for(_: Any, address: Any, group: Any) -> Any:
    kind = numba_type(group.instance_class.__name__, group.instance_class)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words, numbers = builder.inttoptr(args[0], _WORD.as_pointer()), count()
        return _load(
            context, builder, kind, lambda: builder.load(builder.gep(words, [_WORD(next(numbers))]))
        )

    return kind(numba.int64, group), generate


class _Unpack(Protocol):
    def __call__(self, address: int, group: type[G], /) -> G: ...


# unpack(address, Group) returns the group that is packed at an address. Only kernels can call it.
unpack = cast(_Unpack, intrinsic(_unpack_for))
