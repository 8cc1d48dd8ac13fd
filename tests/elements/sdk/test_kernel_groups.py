"""Kernels take named groups, check them, and keep their lists of arguments short."""

import ast
import os
import subprocess
import sys
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numba
import numpy as np
import pytest
from numpy.typing import NDArray

import coco_elements
from coco_elements.sdk import Bools, Int64s, inline, kernel, records

MOST_ARGUMENTS = 5
# Plug-ins call these two helpers, so their six arguments cannot change.
PUBLIC_HELPERS = {"sdk/connections.py:track", "sdk/rewrite.py:rewrite"}
USAGE = np.dtype([("used", "i8")])


class Quota(NamedTuple):
    most: int
    scale: float


class Accounts(NamedTuple):
    quota: Quota
    usage: Annotated[NDArray[Any], records(USAGE)]
    sizes: Int64s


@inline
def _is_over(quota: Quota, used: int) -> bool:
    return used * quota.scale > quota.most


@kernel
def charge(accounts: Accounts, over: Bools) -> int:
    for i in range(len(over)):
        accounts.usage[i]["used"] += accounts.sizes[i]
        over[i] = _is_over(accounts.quota, accounts.usage[i]["used"])
    return len(over)


def accounts(**changes):
    return Accounts(Quota(10, 2), np.zeros(2, USAGE), np.array([5, 6]))._replace(**changes)


def read_only(array):
    array.flags.writeable = False
    return array


def test_no_kernel_or_helper_of_the_package_takes_a_long_list_of_arguments():
    root, counts = Path(coco_elements.__file__).parent, {}
    for path in root.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            decorators = {ast.unparse(d) for d in getattr(node, "decorator_list", ())}
            if decorators & {"kernel", "inline", "slicer"}:
                counts[f"{path.relative_to(root)}:{node.name}"] = len(node.args.args)
    assert {name for name, count in counts.items() if count > MOST_ARGUMENTS} == PUBLIC_HELPERS


def test_a_kernel_reads_and_writes_the_fields_of_nested_groups():
    given, over = accounts(), np.zeros(2, bool)
    assert charge(given, over) == 2
    assert given.usage["used"].tolist() == [5, 6]
    assert over.tolist() == [False, True]


def test_an_equal_dtype_and_a_subclass_of_array_are_accepted():
    for usage in (np.zeros(2, [("used", "i8")]), np.zeros(2, USAGE).view(np.recarray)):
        charge(accounts(usage=usage), np.zeros(2, bool))
        assert usage["used"].tolist() == [5, 6]


@pytest.mark.parametrize(
    "wrong",
    [
        accounts(sizes=np.zeros(2, np.float64)),
        accounts(sizes=np.zeros(2, np.int32)),
        accounts(sizes=np.zeros(2, ">i8")),
        accounts(sizes=np.zeros(2, object)),
        accounts(sizes=np.zeros((2, 2), np.int64)),
        accounts(sizes=np.zeros(4, np.int64)[::2]),
        accounts(sizes=read_only(np.zeros(2, np.int64))),
        accounts(sizes=[5, 6]),
        accounts(usage=np.zeros(2, [("other", "i8")])),
        accounts(usage=None, sizes=None),
        accounts(quota=(10, 2)),
        accounts(quota=Quota(None, 2)),
        tuple(accounts()),
        Quota(10, 2),
        None,
    ],
)
def test_a_wrong_group_is_refused_even_after_a_right_one(wrong):
    over = np.zeros(2, bool)
    charge(accounts(), over)
    over[:] = False
    for _ in range(2):
        with pytest.raises(TypeError):
            charge(wrong, over)
    assert not over.any()
    assert charge(accounts(), over) == 2


def test_a_plain_array_beside_a_group_is_checked_too():
    with pytest.raises(TypeError, match="not a 1-dimensional array of uint8"):
        charge(accounts(), np.zeros(2, np.uint8))
    with pytest.raises(TypeError, match="expected 2 arguments"):
        charge(accounts())


def test_calls_leak_no_references():
    dtypes, over = [np.dtype([("used", "i8")]) for _ in range(2)], np.zeros(2, bool)
    groups = [accounts(usage=np.zeros(2, dtype)) for dtype in dtypes]

    def references_after(rounds):
        for group in groups * rounds:
            charge(group, over)
        return [sys.getrefcount(item) for item in (*dtypes, *groups, over)]

    assert references_after(1) == references_after(100)


def test_a_type_that_cannot_be_checked_is_refused_when_the_kernel_is_defined():
    def takes_text(name: str) -> None:
        pass

    def takes_pair(quota: Quota, pair: Annotated[tuple, numba.typeof((1, 2))]) -> None:
        pass

    with pytest.raises(TypeError, match="cannot take name"):
        kernel(takes_text)
    with pytest.raises(TypeError, match="cannot take a UniTuple"):
        kernel(takes_pair)


PLUGIN = """
from typing import NamedTuple
import numpy as np
from coco_elements.sdk import Int64s, jit, kernel

class Pair(NamedTuple):
    first: Int64s
    second: Int64s

before = jit.compiled_count()

@kernel
def add(pair: Pair) -> int:
    return pair.first[0] + pair.second[0]

try:
    add(Pair(np.array([1]), np.array([2.0])))
except TypeError:
    print(jit.compiled_count() - before, add(Pair(np.array([1]), np.array([2]))))
"""


def test_a_second_process_loads_the_kernel_and_its_checks_from_the_cache(tmp_path):
    # The folder's name makes the source one that no earlier run has cached.
    (tmp_path / "grouped_plugin.py").write_text(f"{PLUGIN}# {tmp_path} {os.getpid()}\n")
    command = [sys.executable, "-c", "import grouped_plugin"]
    runs = [subprocess.check_output(command, cwd=tmp_path, text=True) for _ in range(2)]
    assert runs == ["1 3\n", "0 3\n"]
