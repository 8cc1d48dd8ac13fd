import socket

import pytest

from coco.local.listen_ports import NoFreePorts, reserve
from testbed.cores import udp_socket

LOOPBACK, AMONG = "127.0.0.1", range(30_000, 31_000)


def test_two_runs_get_different_ports_before_either_listens():
    with reserve(LOOPBACK, 4, AMONG) as first, reserve(LOOPBACK, 4, AMONG) as second:
        assert len({*first, *second}) == 8


def test_a_core_can_listen_on_a_reserved_port():
    with reserve(LOOPBACK, 1, AMONG) as (port,), socket.socket(type=socket.SOCK_DGRAM) as core:
        core.bind((LOOPBACK, port))
        assert core.getsockname() == (LOOPBACK, port)


def test_a_port_in_use_is_not_reserved():
    with udp_socket() as other:
        port = other.getsockname()[1]
        with (
            pytest.raises(NoFreePorts, match=f"from {port} on: Address already in use"),
            reserve(LOOPBACK, 1, range(port, port + 1)),
        ):
            pass
