"""Reserves UDP ports for the chains of a local run.

A core binds its port with SO_REUSEPORT, and only seconds after the port was chosen. Two runs that
start together would thus choose the same port and share its packets with no error. So a run also
holds a lock on each of its ports: an abstract Unix socket, which ends with the process.
"""

import contextlib
import socket
from collections.abc import Iterator


class NoFreePorts(Exception):
    """The range has too few free ports in a row; the message says why."""


@contextlib.contextmanager
def reserve(address: str, count: int, among: range) -> Iterator[range]:
    """The first `count` ports in a row that nobody listens on or has reserved."""
    start, cause = among.start, "there are too few"
    with contextlib.ExitStack() as locks:
        for port in range(among.start, among.stop):
            try:
                lock = locks.enter_context(socket.socket(socket.AF_UNIX))
                lock.bind(f"\0coco-sfc/udp/{port}")
                # Only with the lock, since a core cannot bind a port while it is being probed.
                _probe(address, port)
            except OSError as error:
                start, cause = port + 1, error.strerror or str(error)
                locks.close()
            if port + 1 - start >= count:
                yield range(start, port + 1)
                return
    raise NoFreePorts(f"cannot listen on UDP ports of {address} from {among.start} on: {cause}")


def _probe(address: str, port: int) -> None:
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.bind((address, port))
