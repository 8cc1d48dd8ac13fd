"""Lets a tunnel port take datagrams only from given networks."""

import socket
from collections.abc import Iterable
from ipaddress import IPv4Network, IPv6Network

import numpy as np

from coco_elements.sdk import Bytes, Int32s, kernel


@kernel
def _reject(names: Bytes, step: int, size: int, rules: Bytes, lengths: Int32s) -> int:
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
    def __init__(
        self, networks: Iterable[IPv4Network | IPv6Network], family: socket.AddressFamily
    ) -> None:
        # The version, and the place and size of the address in a struct sockaddr.
        version, self._at, self._size = (4, 4, 4) if family == socket.AF_INET else (6, 8, 16)
        parsed = (net for net in networks if net.version == version)
        rules = b"".join(net.network_address.packed + net.netmask.packed for net in parsed)
        self._rules = np.array(list(rules), np.uint8)

    def reject(self, names: Bytes, lengths: Int32s) -> int:
        """Sets their lengths to 0, and counts them. `names` has a row for each sender."""
        addresses = names.reshape(-1)[self._at :]
        return _reject(addresses, names.shape[1], self._size, self._rules, lengths)
