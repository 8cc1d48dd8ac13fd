"""The receiving end of links. It authenticates peers, and delivers what they send to the engine."""

import hmac
import os
import socket
import time
from collections import deque
from functools import partial

from coco_elements.runtime.context import EngineContext
from coco_elements.runtime.links import framing, local_socket
from coco_elements.runtime.links.framing import Kind, Lane
from coco_elements.runtime.links.ring import RingReader
from coco_elements.runtime.links.ring_inbox import Receiver, RingInbox
from coco_elements.runtime.links.sender import MOST_RINGS
from coco_elements.runtime.links.transport import Stream
from coco_elements.runtime.poller import READ
from coco_elements.sdk import Batch

_HELLO_SECONDS = 2.0
_MAX_UNAUTHENTICATED = 64


class _InboundLink:
    """A connection from one peer, with a queue for each lane."""

    def __init__(self, connection: socket.socket, listener: "Listener") -> None:
        self._listener = listener
        self.stream = Stream(connection, listener.context.poller, self._on_message)
        self.since = time.monotonic()
        self._peer = ""
        # Batches with their time of arrival; None stands for the lane's end.
        self._inboxes: dict[Lane, deque[tuple[Batch, float] | None]] = {}
        self.rings: list[RingInbox] = []

    @property
    def waiting(self) -> bool:
        return bool(self._inboxes) or any(ring.waiting for ring in self.rings)

    def deliver(self, now: float) -> bool:
        """Delivers the batches that the engine will take, and returns credit for each."""
        receiver, moved = self._listener.receiver, False
        for ring in self.rings[:]:
            if ring.lane in self._inboxes:  # Its end has come, and waits for it.
                ring.wake()
            moved |= ring.deliver(now)
            if ring.ring.broken:
                self.stream.close()
            elif ring.ring.closed:
                self.rings.remove(ring)
                ring.close()
        for lane, inbox in list(self._inboxes.items()):
            if any(ring.lane == lane and ring.waiting for ring in self.rings):
                continue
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

    def close(self) -> None:
        self.stream.close()
        while self.rings:
            self.rings.pop().close()

    def _open_ring(self, lane: Lane) -> None:
        fds, context = self.stream.take_fds(), self._listener.context
        if len(fds) != 3 or sum(not inbox.ring.closed for inbox in self.rings) >= MOST_RINGS:
            for fd in fds:
                os.close(fd)
            raise ValueError("the peer's ring cannot be used")
        ring, receiver = RingReader(fds), self._listener.receiver
        self.rings.append(RingInbox(lane, ring, receiver, context.poller, context.fast_path))

    def _on_message(self, kind: Kind, lane: Lane, body: bytearray) -> None:
        if not self.stream.authenticated:
            expected = framing.proof(self._listener.token, lane.stage, self._listener.context.name)
            if kind != Kind.HELLO or not hmac.compare_digest(body, expected):
                raise PermissionError("the peer does not hold the pool's token")
            self.stream.authenticated, self._peer = True, lane.stage
            self.stream.send_message(Kind.WELCOME, lane, framing.OFFERS)
        elif kind == Kind.PACKETS:
            batch, inbox = framing.read_batch(lane, body), self._inboxes.setdefault(lane, deque())
            if inbox and inbox[0]:
                batch.pass_weight_to(inbox[0][0])
            inbox.append((batch, time.monotonic()))
        elif kind == Kind.RING:
            self._open_ring(lane)
        elif kind == Kind.END:
            self._inboxes.setdefault(lane, deque()).append(None)
        else:
            self._listener.receiver.handle_message(self._peer, kind, lane, body)


class Listener:
    """Accepts links from other cores."""

    def __init__(
        self, server: socket.socket, token: str, context: EngineContext, receiver: Receiver
    ) -> None:
        self.token, self.context, self.receiver = token, context, receiver
        self._servers = [server]
        if context.shares_memory:
            self._servers += filter(
                None, [local_socket.listen(context.name, server.getsockname()[1])]
            )
        self._links: list[_InboundLink] = []
        for each in self._servers:
            each.setblocking(False)
            context.poller.watch(each.fileno(), READ, partial(self._accept, each))

    @property
    def rings(self) -> list[RingInbox]:
        return [ring for link in self._links for ring in link.rings]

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
                link.close()
            else:
                moved |= link.deliver(now)
        return moved

    def close(self) -> None:
        for link in self._links:
            link.close()
        for server in self._servers:
            self.context.poller.forget(server.fileno())
            server.close()

    def _accept(self, server: socket.socket, _: int) -> None:
        try:
            connection, _address = server.accept()
        except OSError:
            return
        unauthenticated = [link for link in self._links if not link.stream.authenticated]
        if len(unauthenticated) >= _MAX_UNAUTHENTICATED:
            unauthenticated[0].stream.close()
        self._links.append(_InboundLink(connection, self))
