"""Finds a public test input, and skips the test where the folder of inputs is missing."""

import pytest

from testbed.paths import SHARED


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the test input {name} is not in {SHARED}")
    return SHARED / name
