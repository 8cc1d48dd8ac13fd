"""Lets a tunnel port accept datagrams only from its `allowedSources`."""

import socket
from collections.abc import Iterable
from ipaddress import IPv4Network, IPv6Network
from typing import NamedTuple

import numpy as np

from coco_elements.sdk import Bytes, Int32s, kernel


class _Networks(NamedTuple):
    rules: Bytes  # the address and then the mask of each network
    size: int  # of an address, in bytes


@kernel
def _reject(networks: _Networks, names: Bytes, step: int, lengths: Int32s) -> int:
    """`names` has a sender's address every `step` bytes."""
    rules, size = networks
    count = 0
    for slot in range(len(lengths)):
        known = False
        for rule in range(0, len(rules), 2 * size):
            differs = 0
            for i in range(size):
                differs |= names[slot * step + i] & rules[rule + size + i] ^ rules[rule + i]
            known |= differs == 0
        if not known:
            lengths[slot] = 0
            count += 1
    return count


class SourceFilter:
    """The allowed networks of one address family."""

    def __init__(
        self, networks: Iterable[IPv4Network | IPv6Network], family: socket.AddressFamily
    ) -> None:
        # The version, and the place and size of the address in a struct sockaddr.
        version, self._at, size = (4, 4, 4) if family == socket.AF_INET else (6, 8, 16)
        parsed = (net for net in networks if net.version == version)
        rules = b"".join(net.network_address.packed + net.netmask.packed for net in parsed)
        self._networks = _Networks(np.array(list(rules), np.uint8), size)

    def reject(self, names: Bytes, lengths: Int32s) -> int:
        """Sets the length of each datagram from another source to 0, and returns how many.

        `names` has a struct sockaddr for each datagram.
        """
        addresses = names.reshape(-1)[self._at :]
        return _reject(self._networks, addresses, names.shape[1], lengths)
