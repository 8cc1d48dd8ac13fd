"""Shows a chain the connections that a pod already has when it is attached.

A firewall judges a connection by its first packet, and would take a server's next reply for a new
connection of the pod's own. So the agent sends a stand-in for each first packet through the chain,
from the side that opened the connection. The port at the other end discards it.
"""

import contextlib
import socket
import struct
import time
from collections.abc import Collection, Iterator
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from coco.agent.netlink.steering_rules import mark_of
from coco.api.attachment_set import Attachment, Steering
from coco_elements.protocol.pod_tunnel import ANNOUNCEMENT, PORT, Key

Address = IPv4Address | IPv6Address
MOST_SOCKETS = 20_000  # of each protocol and IP version
# The states in which a socket may still send or receive data, and that of a TCP server.
_OPEN, _LISTENING = {"01", "04", "05", "08"}, "0A"
_TABLES = {socket.IPPROTO_TCP: ("tcp", "tcp6"), socket.IPPROTO_UDP: ("udp", "udp6")}
# A pause after so many datagrams keeps them from overflowing the port's socket.
_BURST, _PAUSE_SECONDS = 64, 0.005


class Connection(NamedTuple):
    protocol: int
    local: tuple[Address, int]
    remote: tuple[Address, int]
    accepted: bool  # the peer opened it


def _endpoint(text: str) -> tuple[Address, int]:
    """Reads an address and port as /proc/net shows them: in words of the machine's byte order."""
    words, port = text.split(":")
    numbers = (int(words[at : at + 8], 16) for at in range(0, len(words), 8))
    address = ip_address(b"".join(struct.pack("=I", number) for number in numbers))
    return getattr(address, "ipv4_mapped", None) or address, int(port, 16)


def _sockets(table: str) -> Iterator[list[str]]:
    with (
        contextlib.suppress(FileNotFoundError),
        Path("/proc/thread-self/net", table).open() as rows,
    ):
        yield from (row.split()[1:4] for row in islice(rows, 1, 1 + MOST_SOCKETS))


def find(steering: Steering) -> set[Connection]:
    """Returns this network namespace's connections with the chain's peers."""
    peers, excepted = ([*map(ip_network, n)] for n in (steering.peers, steering.excepted))
    found = set()
    for protocol, tables in _TABLES.items():
        sockets = [row for table in tables for row in _sockets(table)]
        served = {_endpoint(local)[1] for local, _, state in sockets if state == _LISTENING}
        for local, remote in ((_endpoint(a), _endpoint(b)) for a, b, s in sockets if s in _OPEN):
            peer = remote[0]
            steered = any(peer in n for n in peers) and not any(peer in n for n in excepted)
            if steered and not peer.is_loopback and peer != local[0]:
                found.add(Connection(protocol, local, remote, local[1] in served))
    return found


def _first_packet(connection: Connection) -> bytes:
    """Returns an ethertype and an IP packet without payload. It needs no checksums."""
    protocol, local, remote, accepted = connection
    (src, src_port), (dst, dst_port) = (remote, local) if accepted else (local, remote)
    rest = struct.pack("!8xBB6x", 0x50, 0x10) if protocol == socket.IPPROTO_TCP else b"\0\x08\0\0"
    segment = struct.pack("!HH", src_port, dst_port) + rest
    if src.version == 4:
        header = struct.pack("!HBxH4xBB2x", 0x0800, 0x45, 20 + len(segment), 64, protocol)
    else:
        header = struct.pack("!HB3xHBB", 0x86DD, 0x60, len(segment), protocol, 64)
    return header + src.packed + dst.packed + segment


def announce(connections: Collection[Connection], pod: Attachment, steering: Steering) -> None:
    key = Key.parse(pod.key)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as tunnel:
        tunnel.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, struct.pack("=I", mark_of(pod)))
        tunnel.bind((pod.address, 0))
        for number, connection in enumerate(connections, 1):
            header = struct.pack("!BB2xI", 0x08, ANNOUNCEMENT, key.vni + connection.accepted << 8)
            frame = bytes(6) + key.mac.to_bytes(6) + _first_packet(connection)
            port = steering.egress if connection.accepted else steering.ingress
            tunnel.sendto(header + frame, (port, PORT))
            if number % _BURST == 0:
                time.sleep(_PAUSE_SECONDS)
