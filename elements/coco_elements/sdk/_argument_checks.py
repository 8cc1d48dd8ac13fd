"""Compiles the checks of a kernel's arguments into the kernel itself.

numba's dispatcher works out the type of every argument on every call, which for a named tuple
takes microseconds. So a kernel that takes named tuples is called directly, without the dispatcher.
numba would then read any array as the declared type, and a wrong one would corrupt memory.

The check made here remembers, for each argument and field, the class and the dtype that it last
accepted. A value that has the same ones costs a few comparisons. Any other goes to `require`.
"""

from functools import cache, partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.compiler import Compiler
from numba.core.errors import NumbaError
from numba.core.pythonapi import NativeValue, PythonAPI

_POINTER, _INT = cgutils.voidptr_t, cgutils.int32_t
# The start of numpy's PyArrayObject, which is part of its stable binary interface: the object
# header, data, nd, dimensions, strides, base, descr and flags.
_HEADER = ir.ArrayType(cgutils.int8_t, object.__basicsize__)
_ARRAY = ir.LiteralStructType([_HEADER, _POINTER, _INT, *[_POINTER] * 4, _INT])
_NDIM, _DTYPE, _FLAGS = 2, 6, 7
_C_CONTIGUOUS, _F_CONTIGUOUS, _WRITEABLE = 0x1, 0x2, 0x400
# The class and the dtype that were last accepted.
_ACCEPTED = ir.ArrayType(_POINTER, 2)


class CheckingCompiler(Compiler):  # type: ignore[misc]
    """numba's compiler, except that the code it makes checks the arguments from Python."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        context = self.state.targetctx  # This is a copy, made for one compilation.
        context.get_python_api = partial(_CheckingApi, context)


class _CheckingApi(PythonAPI):  # type: ignore[misc]
    def to_native_value(self, expected: Any, value: Any) -> Any:
        """Emits the code that converts one argument, or one field of a group."""
        if not isinstance(expected, types.Array | types.BaseNamedTuple):
            return super().to_native_value(expected, value)
        builder, name = self.builder, self.module.get_unique_name("accepted")
        accepted = cgutils.add_global_variable(self.module, _ACCEPTED, name)
        accepted.linkage, accepted.initializer = "internal", _ACCEPTED(None)
        # For a group there are no dimensions or flags to compare, which flags of 0 stand for.
        ndim = flags = 0
        if isinstance(expected, types.Array):
            ndim = expected.ndim
            flags = _WRITEABLE | (_F_CONTIGUOUS if expected.layout == "F" else _C_CONTIGUOUS)
        check = self.serialize_object(partial(require, expected))
        arguments = [value, accepted, _INT(ndim), _INT(flags), check]
        result = cgutils.alloca_once(builder, self.context.get_value_type(expected), zfill=True)
        failed = cgutils.alloca_once_value(builder, cgutils.true_bit)
        with builder.if_then(builder.call(self._check_function(arguments), arguments), likely=True):
            native = super().to_native_value(expected, value)
            builder.store(native.value, result)
            builder.store(native.is_error, failed)
        return NativeValue(builder.load(result), is_error=builder.load(failed))

    def _check_function(self, arguments: list[Any]) -> Any:
        """Returns the function that checks a value. All of a kernel's arguments share it."""
        kind = ir.FunctionType(cgutils.bool_t, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.module, kind, "check_argument")
        if function.is_declaration:
            function.linkage = "internal"
            function.attributes.add("noinline")
            builder = ir.IRBuilder(function.append_basic_block())
            _emit_check(PythonAPI(self.context, builder), *function.args)
        return function


def _emit_check(api: Any, value: Any, accepted: Any, ndim: Any, flags: Any, check: Any) -> None:
    builder = api.builder
    array = builder.bitcast(value, _ARRAY.as_pointer())
    last_class, last_dtype = (cgutils.gep_inbounds(builder, accepted, 0, i) for i in (0, 1))
    is_array, its_class = cgutils.is_not_null(builder, flags), api.get_type(value)

    def field(index: int) -> Any:
        return builder.load(cgutils.gep_inbounds(builder, array, 0, index))

    def if_equal(first: Any, second: Any) -> Any:
        return builder.if_then(builder.icmp_unsigned("==", first, second), likely=True)

    def remember(slot: Any, given: Any) -> None:
        # The slot holds a reference, so that no other object can come to have the same address.
        before = builder.load(slot)
        api.incref(given)
        builder.store(given, slot)
        api.decref(before)

    with if_equal(its_class, builder.load(last_class)):
        with builder.if_then(builder.not_(is_array)):
            builder.ret(cgutils.true_bit)
        with (
            if_equal(field(_DTYPE), builder.load(last_dtype)),
            if_equal(field(_NDIM), ndim),
            if_equal(builder.and_(field(_FLAGS), flags), flags),
        ):
            builder.ret(cgutils.true_bit)
    # numba goes on to a group's other fields after one has failed. The first error is kept.
    with builder.if_then(api.c_api_error()):
        builder.ret(cgutils.false_bit)
    function = api.unserialize(check)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, function)):
        builder.ret(cgutils.false_bit)
    outcome = api.call_function_objargs(function, [value])
    api.decref(function)
    with builder.if_then(cgutils.is_null(builder, outcome)):
        builder.ret(cgutils.false_bit)
    api.decref(outcome)
    remember(last_class, its_class)
    with builder.if_then(is_array):
        remember(last_dtype, field(_DTYPE))
    builder.ret(cgutils.true_bit)


def require(expected: Any, value: object) -> None:
    """Raises TypeError unless the value is the group or the kind of array that is expected."""
    given = type(value).__name__
    if isinstance(expected, types.BaseNamedTuple):
        group = expected.instance_class
        if type(value) is not group:
            raise TypeError(f"the kernel takes a {group.__name__} here, not a {given}")
        return
    if isinstance(value, np.ndarray):
        flags = value.flags
        has_layout = {"C": flags.c_contiguous, "F": flags.f_contiguous, "A": True}[expected.layout]
        if not has_layout or (expected.mutable and not flags.writeable):
            raise TypeError("the kernel takes a contiguous, writable array here")
        item = _item_type(value.dtype, value.dtype.isalignedstruct)
        if item == expected.dtype and value.ndim == expected.ndim:
            return
        given = f"{value.ndim}-dimensional array of {value.dtype}"
    raise TypeError(f"the kernel takes an {expected} here, not a {given}")


@cache
def _item_type(dtype: np.dtype[Any], _aligned: bool) -> object:
    """numba's type for a dtype. Equal dtypes may differ in alignment, so that is in the key."""
    try:
        return numba.from_dtype(dtype)
    except NumbaError:
        return None
