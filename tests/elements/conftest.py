import contextlib

import pytest

from testbed.cores import CoreGroup
from tests.support.forked_core import ForkedCore
from tests.support.tunnel_peer import TunnelPeer


@pytest.fixture
def start_cores(tmp_path):
    """Starts a pool with one core for each letter of `names`."""
    with contextlib.ExitStack() as stack:

        def start(names, *flags, launch=ForkedCore):
            return stack.enter_context(CoreGroup(tmp_path, names, *flags, launch=launch))

        yield start


@pytest.fixture(params=[(), ("--tcp-links",)], ids=["shared memory", "TCP"])
def link_flags(request):
    """The flags that give cores each kind of link."""
    return request.param


@pytest.fixture
def new_peer():
    """Makes a `TunnelPeer` that is closed after the test."""
    with contextlib.ExitStack() as stack:

        def new(*arguments):
            peer = TunnelPeer(*arguments)
            stack.enter_context(peer.socket)
            return peer

        yield new
