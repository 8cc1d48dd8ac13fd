"""The Unix socket by which engines in one network namespace find each other.

That makes them engines of one pod, or of one `coco run`, which can share memory.
"""

import contextlib
import os
import socket
import struct

from coco_elements.protocol.plan import digest

_CREDENTIALS = struct.Struct("iII")  # struct ucred


def _name(core: str, port: int) -> bytes:
    """An abstract name, which needs no file and is gone with its process."""
    return f"\0coco-sfc/link/{port}/{digest(core)}".encode()


def listen(core: str, port: int) -> socket.socket | None:
    """`port` is that of the engine's TCP listener. Returns None if the name cannot be had."""
    server = socket.socket(socket.AF_UNIX)
    with contextlib.suppress(OSError):
        server.bind(_name(core, port))
        server.listen()
        return server
    server.close()
    return None


def connect(peer: str, port: int) -> socket.socket | None:
    """Returns None unless the peer is here. Anyone can take a name, so its user must be ours."""
    connection = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    if not connection.connect_ex(_name(peer, port)):
        about = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        if _CREDENTIALS.unpack(about)[1] == os.geteuid():
            return connection
    connection.close()
    return None
