import contextlib

import pytest

from testbed.cores import CoreGroup
from tests.support.tunnel_peer import TunnelPeer


@pytest.fixture
def start_cores(tmp_path):
    """Starts a core for each letter."""
    with contextlib.ExitStack() as stack:
        yield lambda names, *flags: stack.enter_context(CoreGroup(tmp_path, names, *flags))


@pytest.fixture
def new_peer():
    peers = []
    yield lambda *args: peers.append(TunnelPeer(*args)) or peers[-1]
    for peer in peers:
        peer.socket.close()
