"""System calls and atomic memory access for kernels.

Every argument is an integer, and a pointer is an address from `address_of`. A call that fails
returns its error number, negated. numba cannot make a call without arguments, so pass a 0 there.
"""

from collections.abc import Callable
from typing import Any, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from coco_elements.sdk import Bytes

_INT, _WORD = ir.IntType(32), ir.IntType(64)


def _declare(builder: Any, name: str, result: Any, arguments: int) -> Any:
    kind = ir.FunctionType(result, [_WORD] * arguments)
    return cgutils.get_or_insert_function(builder.module, kind, name)


def _function(name: str) -> Callable[..., int]:
    """Makes a function of the C library callable. Its result must fit in 32 bits."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, args[0]), signature.args[0], strict=True)
        words = [context.cast(builder, value, kind, numba.int64) for value, kind in given]
        result = builder.call(_declare(builder, name, _INT, len(words)), words)
        errno = builder.call(_declare(builder, "__errno_location", _INT.as_pointer(), 0), [])
        failed = builder.icmp_signed("<", result, _INT(0))
        return builder.sext(builder.select(failed, builder.neg(builder.load(errno)), result), _WORD)

    def call(_: Any, *arguments: Any) -> Any:
        return numba.int64(numba.types.StarArgTuple.from_types(arguments)), generate

    return cast(Callable[..., int], intrinsic(call))


recv, recvmmsg, sendto, sendmmsg = map(_function, ("recv", "recvmmsg", "sendto", "sendmmsg"))
getsockopt, setsockopt = map(_function, ("getsockopt", "setsockopt"))
ioctl, epoll_wait = map(_function, ("ioctl", "epoll_wait"))
write, usleep, sched_yield = map(_function, ("write", "usleep", "sched_yield"))


def _clock_for(_: Any, clock: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        time = cgutils.alloca_once(builder, _WORD, size=2)
        function = _declare(builder, "clock_gettime", _INT, 2)
        builder.call(function, [args[0], builder.ptrtoint(time, _WORD)])
        seconds, rest = (builder.load(builder.gep(time, [_WORD(i)])) for i in (0, 1))
        return builder.add(builder.mul(seconds, _WORD(10**9)), rest)

    return numba.int64(numba.int64), generate


# clock_ns(clock) is `time.clock_gettime_ns`.
clock_ns = cast(Callable[[int], int], intrinsic(_clock_for))


def _address_for(_: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(context.make_array(array)(context, builder, args[0]).data, _WORD)

    return numba.int64(array), generate


address_of = cast(Callable[[Any], int], intrinsic(_address_for))


def _word_at(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, args[1], array.nitems)
    return builder.bitcast(builder.gep(array.data, [args[1]]), _INT.as_pointer())


def _load_for(_: Any, data: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = _word_at(context, builder, signature, args)
        return builder.zext(builder.load_atomic(word, "seq_cst", 4), _WORD)

    return numba.int64(data, numba.int64), generate


def _store_for(ordering: str) -> Callable[[Bytes, int, int], None]:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = _word_at(context, builder, signature, args)
        builder.store_atomic(builder.trunc(args[2], _INT), word, ordering, 4)
        return context.get_dummy_value()

    def store(_: Any, data: Any, at: Any, value: Any) -> Any:
        return numba.void(data, numba.int64, numba.int64), generate

    return cast(Callable[[Bytes, int, int], None], intrinsic(store))


# These read and write a 32-bit word that another process or the kernel uses too. What was written
# before a store is seen by whoever loads the stored value.
load_atomic = cast(Callable[[Bytes, int], int], intrinsic(_load_for))
store_release = _store_for("release")
# It also takes effect before any later load, as two ends that wait for each other need.
store_fenced = _store_for("seq_cst")
