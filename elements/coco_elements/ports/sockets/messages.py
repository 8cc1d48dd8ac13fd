"""The C structures that recvmmsg and sendmmsg take."""

import socket
import struct
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from coco_elements.sdk import Bytes, records

NAME_SIZE = 28  # of a struct sockaddr_in6, which is the largest that is used
# struct mmsghdr and struct iovec.
MESSAGE = np.dtype(
    {
        "names": ["name", "name_size", "vector", "vectors", "control", "control_size", "length"],
        "formats": ["i8", "i4", "i8", "i8", "i8", "i8", "i4"],
        "offsets": [0, 8, 16, 24, 32, 40, 56],
        "itemsize": 64,
    }
)
VECTOR = np.dtype([("base", "i8"), ("size", "i8")])
Messages = Annotated[NDArray[Any], records(MESSAGE)]
Vectors = Annotated[NDArray[Any], records(VECTOR)]


def address_field(family: socket.AddressFamily) -> tuple[int, int]:
    """Returns where the IP address lies in a struct sockaddr, and its size."""
    return (4, 4) if family == socket.AF_INET else (8, 16)


def socket_addresses(addresses: NDArray[Any], port: int) -> Bytes:
    """Returns a row with a struct sockaddr for each IPv4 address, which is given as a number."""
    table = np.zeros((len(addresses), NAME_SIZE), np.uint8)
    table[:, :4] = list(struct.pack("=H", socket.AF_INET) + struct.pack("!H", port))
    table[:, 4:8] = addresses.astype(">u4").view(np.uint8).reshape(-1, 4)
    return table
