"""The receiving end of links. It authenticates peers, and delivers what they send to the engine."""

import hmac
import socket
import time
from collections import deque
from typing import Protocol

from coco_elements.runtime.links import framing
from coco_elements.runtime.links.framing import Kind, Lane
from coco_elements.runtime.links.transport import Stream
from coco_elements.runtime.poller import READ, Poller
from coco_elements.sdk import Batch

_HELLO_SECONDS = 2.0
_MAX_UNAUTHENTICATED = 64


class Receiver(Protocol):
    """What a listener delivers to, which is the engine."""

    def admit(self, lane: Lane, batch: Batch, waited: float) -> bool:
        """Takes a batch. Returns False if the batch must wait."""

    def handle_message(self, peer: str, kind: Kind, lane: Lane, body: bytearray) -> None:
        """Takes any message that is not a batch."""


class _InboundLink:
    """A connection from one peer, with a queue for each lane."""

    def __init__(self, connection: socket.socket, listener: "Listener") -> None:
        self._listener = listener
        self.stream = Stream(connection, listener.poller, self._on_message)
        self.since = time.monotonic()
        self._peer = ""
        # Batches with their time of arrival; None stands for the lane's end.
        self._inboxes: dict[Lane, deque[tuple[Batch, float] | None]] = {}

    @property
    def waiting(self) -> bool:
        return bool(self._inboxes)

    def deliver(self, now: float) -> bool:
        """Delivers the batches that the engine will take, and returns credit for each."""
        receiver, moved = self._listener.receiver, False
        for lane, inbox in list(self._inboxes.items()):
            while inbox:
                if (entry := inbox[0]) is None:
                    receiver.handle_message(self._peer, Kind.END, lane, bytearray())
                elif receiver.admit(lane, entry[0], now - entry[1]):
                    self.stream.send_message(Kind.CREDIT, lane)
                else:
                    break
                inbox.popleft()
                moved = True
            else:
                del self._inboxes[lane]
        self.stream.flush()
        return moved

    def _on_message(self, kind: Kind, lane: Lane, body: bytearray) -> None:
        if not self.stream.authenticated:
            expected = framing.proof(self._listener.token, lane.stage, self._listener.core)
            if kind != Kind.HELLO or not hmac.compare_digest(body, expected):
                raise PermissionError("the peer does not hold the pool's token")
            self.stream.authenticated, self._peer = True, lane.stage
            self.stream.send_message(Kind.WELCOME, lane, framing.LARGE_FRAMES)
        elif kind == Kind.PACKETS:
            batch, inbox = framing.read_batch(lane, body), self._inboxes.setdefault(lane, deque())
            if inbox and inbox[0]:
                batch.pass_weight_to(inbox[0][0])
            inbox.append((batch, time.monotonic()))
        elif kind == Kind.END:
            self._inboxes.setdefault(lane, deque()).append(None)
        else:
            self._listener.receiver.handle_message(self._peer, kind, lane, body)


class Listener:
    """Accepts links from other cores."""

    def __init__(
        self, server: socket.socket, core: str, token: str, poller: Poller, receiver: Receiver
    ) -> None:
        self.core, self.token, self.poller, self.receiver = core, token, poller, receiver
        self._server = server
        self._links: list[_InboundLink] = []
        server.setblocking(False)
        poller.watch(server.fileno(), READ, self._accept)

    @property
    def waiting(self) -> bool:
        return any(link.waiting for link in self._links)

    def deliver(self, now: float) -> bool:
        """Delivers waiting batches, drops dead links, and says whether anything was delivered."""
        moved = False
        for link in self._links[:]:
            if not link.stream.authenticated and now - link.since > _HELLO_SECONDS:
                link.stream.close()
            if link.stream.closed:
                # Its sender counts what was not taken as lost.
                self._links.remove(link)
            else:
                moved |= link.deliver(now)
        return moved

    def close(self) -> None:
        for link in self._links:
            link.stream.close()
        self.poller.forget(self._server.fileno())
        self._server.close()

    def _accept(self, _: int) -> None:
        try:
            connection, _address = self._server.accept()
        except OSError:
            return
        unauthenticated = [link for link in self._links if not link.stream.authenticated]
        if len(unauthenticated) >= _MAX_UNAUTHENTICATED:
            unauthenticated[0].stream.close()
        self._links.append(_InboundLink(connection, self))
