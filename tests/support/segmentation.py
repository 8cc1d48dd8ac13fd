"""Splits frames as a port does when it gets no help from the kernel."""

import contextlib
import socket

from coco_elements.ports.sockets.transmit import TransmitStep
from tests.support.elements import parsed


def transmit(batch, mtu):
    """Returns the datagrams that a batch is sent as, and how many frames could not be split."""
    pieces, too_big = [], 0
    sender, receiver = socket.socketpair(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    with sender, receiver:
        # It is so small that a large frame has to be sent in several turns.
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 16_384)
        step = TransmitStep(sender.fileno())
        step.settings[["ready", "mtu"]] = True, mtu
        while len(batch):
            dropped, scratch = step.run(batch)
            batch.take(len(batch) - scratch.batch[0]["deferred"])
            too_big += dropped
            with contextlib.suppress(BlockingIOError):
                while True:
                    pieces.append(receiver.recv(70_000))
    return pieces, too_big


def cut(*frames, mtu=1450):
    return transmit(parsed(*frames), mtu)
