"""Lets a tunnel port accept datagrams only from its `allowedSources`."""

from collections.abc import Iterable
from ipaddress import IPv4Network, IPv6Network
from typing import NamedTuple

import numpy as np

from coco_elements.ports.sockets.datagram_socket import DatagramSocket, sender_offset
from coco_elements.ports.sockets.messages import address_field
from coco_elements.sdk import Bytes, Packets, kernel
from coco_elements.sdk.octets import part
from coco_elements.sdk.steps import Scratch, Step, unpack


class _Networks(NamedTuple):
    rules: Bytes  # the address and then the mask of each network
    senders: Bytes
    at: int  # where the address lies in a sender
    size: int  # of an address, in bytes


@kernel
def _reject(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    rules, senders, at, size = unpack(state, _Networks)
    count, verdicts = 0, unpack(scratch, Scratch).verdicts
    for i in range(len(packets)):
        address, known = part(senders, sender_offset(packets[i]) + at, size), False
        for rule in range(0, len(rules), 2 * size):
            differs = 0
            for byte in range(size):
                differs |= address[byte] & rules[rule + size + byte] ^ rules[rule + byte]
            known |= differs == 0
        verdicts[i], count = not known, count + (not known)
    return count


def source_filter(networks: Iterable[IPv4Network | IPv6Network], opened: DatagramSocket) -> Step:
    """Returns the step that drops the socket's datagrams from outside these networks."""
    at, size = address_field(opened.family)
    usable = (net for net in networks if net.max_prefixlen == 8 * size)
    rules = b"".join(net.network_address.packed + net.netmask.packed for net in usable)
    state = _Networks(np.array(list(rules), np.uint8), opened.senders, at, size)
    return Step(_reject, state, ["wrong_source"])
