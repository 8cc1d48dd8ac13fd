import contextlib

import pytest

from testbed.cores import CoreGroup
from tests.support.tunnel_peer import End


@pytest.fixture
def start(tmp_path):
    """Starts a core for each letter."""
    with contextlib.ExitStack() as stack:
        yield lambda names, *flags: stack.enter_context(CoreGroup(tmp_path, names, *flags))


@pytest.fixture
def end():
    ends = []
    yield lambda *args: ends.append(End(*args)) or ends[-1]
    for item in ends:
        item.socket.close()
