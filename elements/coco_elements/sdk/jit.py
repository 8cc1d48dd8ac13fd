"""Compiles per-packet loops with numba.

A kernel is compiled for the types in its annotations when its module is imported, so no packet
ever waits for the compiler. numba checks no bounds unless NUMBA_BOUNDSCHECK=1 is set.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, get_type_hints

import numba
import numpy as np
from numpy.typing import NDArray

from coco_elements import kernel_folder
from coco_elements.sdk._argument_checks import CheckingCompiler

F = TypeVar("F", bound=Callable[..., Any])

Bytes = Annotated[NDArray[np.uint8], numba.uint8[::1]]
Bools = Annotated[NDArray[np.bool_], numba.boolean[::1]]
UInt16s = Annotated[NDArray[np.uint16], numba.uint16[::1]]
Int32s = Annotated[NDArray[np.int32], numba.int32[::1]]
Int64s = Annotated[NDArray[np.int64], numba.int64[::1]]

# wide(value) converts to int64. Use it on bytes and other unsigned values before arithmetic: numba
# adds two unsigned values as uint64, and uint64 plus int64 gives a float.
wide = cast(Callable[[Any], int], np.int64)

_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}
_kernels: list[Any] = []


def records(dtype: np.dtype[np.void]) -> object:
    """Returns the annotation for an array of records with this dtype.

    Use it as in `States = Annotated[NDArray[Any], records(dtype)]`.
    """
    return numba.from_dtype(dtype)[::1]


def inline(function: F) -> F:
    """Marks a helper for kernels, which is compiled into each kernel that calls it."""
    return cast(F, numba.njit(function, forceinline=True, _nrt=False, no_cfunc_wrapper=True))


def slicer(function: F) -> F:
    """Like `inline`, for a helper that returns a slice of an array, which `inline` cannot do."""
    return cast(F, numba.njit(function, inline="always"))


def kernel(function: F) -> F:
    """Compiles a loop over arrays. A kernel cannot allocate, so the caller passes its outputs in.

    Annotate each argument as int, float, bool, an array type such as `Bytes` or `Packets`, or a
    group. A group is a NamedTuple whose fields are annotated in the same way. A wrong array or
    group raises TypeError.

    A kernel with a group takes its arguments by position, and only Python can call it; groups can
    be passed on to `inline` helpers. Making a group takes time, so make those that do not change in
    `set_up`. Define their classes at module level, or the kernel cannot be cached.
    """
    return _compile(function)


def blocking_kernel(function: F) -> F:
    """Like `kernel`, for a loop that may wait. Other threads run in the meantime."""
    return _compile(function, nogil=True)


def entry_address(compiled: Any) -> int:
    """Returns where the machine code of a kernel without groups starts."""
    (result,) = compiled.overloads.values()
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def _compile(function: F, **options: object) -> F:
    if not _claim(function):
        return cast(F, numba.njit(function, _nrt=False))  # Compiled only if it is called.
    signature = _annotated_types(function)
    has_groups = any(isinstance(kind, numba.types.BaseNamedTuple) for kind in signature)
    options |= {"_nrt": False, "no_cfunc_wrapper": True}
    if has_groups:
        _require_checkable(signature)
        options["pipeline_class"] = CheckingCompiler
    numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.CacheLocator"
    try:
        compiled = numba.njit([signature], cache=True, **options)(function)
    except OSError:  # The cache is read-only, and the image was built without this kernel.
        compiled = numba.njit([signature], **options)(function)
    _kernels.append(compiled)
    return cast(F, compiled.overloads[signature].entry_point if has_groups else compiled)


def _annotated_types(owner: object) -> tuple[Any, ...]:
    """numba's types for a function's arguments, or for a group's fields."""
    hints = get_type_hints(owner, include_extras=True)
    hints.pop("return", None)
    return tuple(numba_type(name, hint) for name, hint in hints.items())


def numba_type(name: str, hint: Any) -> Any:
    """Returns numba's type for the annotation of the argument or field `name`."""
    if hasattr(hint, "__metadata__"):
        return hint.__metadata__[0]
    if hint in _SCALARS:
        return _SCALARS[hint]
    if isinstance(hint, type) and issubclass(hint, tuple) and hasattr(hint, "_fields"):
        fields = _annotated_types(hint)
        if len(fields) == len(hint._fields):
            return numba.types.BaseTuple.from_types(fields, hint)
    raise TypeError(
        f"a kernel cannot take {name}: annotate it as int, float, bool, an array type such as "
        "Bytes, or a NamedTuple of these"
    )


def _require_checkable(kinds: Iterable[Any]) -> None:
    """Refuses the types for which `CheckingCompiler` has no check."""
    for kind in kinds:
        if isinstance(kind, numba.types.BaseNamedTuple):
            _require_checkable(kind)
        elif not isinstance(kind, numba.types.Array | numba.types.Number | numba.types.Boolean):
            raise TypeError(f"a kernel that takes a NamedTuple cannot take a {kind}")


def compiled_count() -> int:
    """How many kernels were missing from the cache."""
    return sum(sum(compiled.stats.cache_misses.values()) for compiled in _kernels)


def _claim(function: Callable[..., Any]) -> bool:
    """Says whether it falls to this process to compile a kernel.

    Processes that fill the cache side by side are given one empty folder in COCO_KERNEL_CLAIMS.
    Each built-in kernel goes to the first of them that creates a file of its name there.
    """
    folder = os.environ.get("COCO_KERNEL_CLAIMS")
    if not folder or not function.__module__.startswith("coco_elements."):
        return True
    try:
        Path(folder, f"{function.__module__}.{function.__qualname__}").touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def _package_digest() -> str:
    return kernel_folder.source_digest(bool(numba.config.BOUNDSCHECK))


@cache
def _cache_folder() -> Path:
    return kernel_folder.find(_package_digest()) or Path(tempfile.mkdtemp(prefix="coco-kernels-"))


class CacheLocator:
    """Tells numba where compiled kernels are kept.

    numba's own locators refuse a read-only folder, which is what a pod has, and miss a change
    to a helper or a constant that lives in another file than the kernel.
    """

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        self._function = function
        self._py_file = file

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "CacheLocator":
        return cls(function, file)

    def ensure_cache_path(self) -> None:
        Path(self.get_cache_path()).mkdir(parents=True, exist_ok=True)

    def get_cache_path(self) -> str:
        return str(_cache_folder() / self._function.__module__)

    def get_source_stamp(self) -> tuple[str, bytes]:
        return _package_digest(), hashlib.sha256(Path(self._py_file).read_bytes()).digest()

    def get_disambiguator(self) -> str:
        return str(self._function.__code__.co_firstlineno)
