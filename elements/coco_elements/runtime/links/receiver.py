"""The receiving end of links. It authenticates peers, and delivers what they send to the engine."""

import hmac
import os
import socket
import time
from collections import deque
from functools import partial

from coco_elements.runtime.context import EngineContext
from coco_elements.runtime.links import framing, local_socket
from coco_elements.runtime.links.channel import MOST_CHANNELS, ChannelReader
from coco_elements.runtime.links.channel_inbox import ChannelInbox, Receiver
from coco_elements.runtime.links.framing import Kind, Lane
from coco_elements.runtime.links.ring import RingReader
from coco_elements.runtime.links.tcp_channel import TcpReader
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
        self.peer = ""
        # Batches with their time of arrival; None stands for the lane's end.
        self._inboxes: dict[Lane, deque[tuple[Batch, float] | None]] = {}
        self.channels: list[ChannelInbox] = []

    @property
    def waiting(self) -> bool:
        return bool(self._inboxes) or any(each.waiting for each in self.channels)

    def deliver(self, now: float) -> bool:
        """Delivers the batches that the engine will take, and returns credit for each."""
        receiver, moved = self._listener.receiver, False
        for each in self.channels[:]:
            if each.lane in self._inboxes:  # Its end has come, and waits for it.
                each.wake()
            moved |= each.deliver(now)
            if each.closed:
                self.channels.remove(each)
                each.close()
            elif each.channel.broken:
                self.stream.close()
        for lane, inbox in list(self._inboxes.items()):
            if any(each.lane == lane and each.waiting for each in self.channels):
                continue
            while inbox:
                if (entry := inbox[0]) is None:
                    receiver.handle_message(self.peer, Kind.END, lane, bytearray())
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
        while self.channels:  # Their last answers must arrive before the link's end does.
            self.channels.pop().close()
        self.stream.close()

    @property
    def has_room(self) -> bool:
        return sum(not each.closed for each in self.channels) < MOST_CHANNELS

    def add_channel(self, lane: Lane, channel: ChannelReader) -> None:
        receiver, context = self._listener.receiver, self._listener.context
        inbox = ChannelInbox(lane, channel, receiver, context.poller, context.fast_path)
        self.channels.append(inbox)

    def _open_ring(self, lane: Lane) -> None:
        fds = self.stream.take_fds()
        if len(fds) != 3 or not self.has_room:
            for fd in fds:
                os.close(fd)
            raise ValueError("the peer's ring cannot be used")
        self.add_channel(lane, RingReader(fds))

    def _become_channel(self, lane: Lane, peer: str) -> None:
        """Gives this connection to the peer's link, so that the two end together."""
        link = self._listener.link_from(peer)
        if not link or not link.has_room or self.stream.is_local:
            raise ValueError("the peer's channel cannot be used")
        self.stream.send_message(Kind.WELCOME, lane)
        self.stream.flush()
        if not self.stream.closed:
            link.add_channel(lane, TcpReader(self.stream.detach()))

    def _authenticate(self, kind: Kind, lane: Lane, body: bytearray) -> None:
        proof, peer = body, lane.stage
        if kind == Kind.CHANNEL:
            proof, peer = body[: framing.PROOF_SIZE], body[framing.PROOF_SIZE :].decode()
        expected = framing.proof(self._listener.token, peer, self._listener.context.name)
        if kind not in (Kind.HELLO, Kind.CHANNEL) or not hmac.compare_digest(proof, expected):
            raise PermissionError("the peer does not hold the pool's token")
        if kind == Kind.CHANNEL:
            self._become_channel(lane, peer)
        else:
            self.stream.authenticated, self.peer = True, peer
            self.stream.send_message(Kind.WELCOME, lane, framing.OFFERS)

    def _on_message(self, kind: Kind, lane: Lane, body: bytearray) -> None:
        if self.stream.closed:
            raise ValueError("a message follows the request for a channel")
        if not self.stream.authenticated:
            self._authenticate(kind, lane, body)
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
            self._listener.receiver.handle_message(self.peer, kind, lane, body)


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
    def channels(self) -> list[ChannelInbox]:
        return [each for link in self._links for each in link.channels]

    @property
    def waiting(self) -> bool:
        return any(link.waiting for link in self._links)

    def link_from(self, peer: str) -> _InboundLink | None:
        """Returns the peer's newest link, if it has one."""
        links = (link for link in reversed(self._links) if link.stream.authenticated)
        return next((link for link in links if link.peer == peer and not link.stream.closed), None)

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
