import contextlib

import pytest

from tests.support.cores import Rig


@pytest.fixture
def start(tmp_path):
    """Starts a core for each letter."""
    with contextlib.ExitStack() as stack:
        yield lambda names, *flags: stack.enter_context(Rig(tmp_path, names, *flags))
