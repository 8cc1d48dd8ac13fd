"""Checks that a chain's ports can be reached from this node, by way of their Services."""

import asyncio
import socket
import time
from collections.abc import Callable

from coco.api.attachment_set import Steering
from coco_elements.protocol.pod_tunnel import PING, PONG, PORT

_ANSWER_SECONDS = 0.25
# A chain that has not answered for this long is down. At first it gets longer, since kube-proxy
# may not know its Services yet.
_SILENT_SECONDS, _FIRST_SECONDS = 2.0, 5.0


async def _answers(address: str) -> bool:
    # Each ping has a new source port, so no conntrack entry can send it to a core that is gone.
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as probe:
        try:
            probe.sendto(PING, (address, PORT))
            async with asyncio.timeout(_ANSWER_SECONDS):
                return await asyncio.get_running_loop().sock_recv(probe, 64) == PONG
        except OSError:
            return False


class HealthCheck:
    """Only `bypass` acts on a failure, so without it the check ends at its first result."""

    def __init__(self, steering: Steering, on_change: Callable[[], None]) -> None:
        self.healthy: bool | None = None  # None until there is a result
        self._task = asyncio.create_task(self._run(steering, on_change))

    def stop(self) -> None:
        self._task.cancel()

    async def _run(self, steering: Steering, on_change: Callable[[], None]) -> None:
        addresses = [address for address in (steering.ingress, steering.egress) if address]
        deadline = time.monotonic() + _FIRST_SECONDS
        while self.healthy is None or steering.bypass:
            before, started = self.healthy, time.monotonic()
            if all(await asyncio.gather(*map(_answers, addresses))):
                self.healthy, deadline = True, started + _SILENT_SECONDS
            elif started > deadline:
                self.healthy = False
            if self.healthy != before:
                on_change()
            await asyncio.sleep(
                started + _ANSWER_SECONDS * (1 + bool(self.healthy)) - time.monotonic()
            )
