"""Asks a peer in another pod for a TCP channel. The lane uses the link until that is granted."""

import socket

from coco_elements.protocol.plan import Peer
from coco_elements.runtime.links.framing import Kind, Lane
from coco_elements.runtime.links.transport import Stream, connect
from coco_elements.runtime.poller import Poller


class ChannelRequest:
    def __init__(self, address: Peer, lane: Lane, body: bytes, poller: Poller, now: float) -> None:
        self.since, self.granted = now, False
        connection = connect(address.host, address.port)
        self._stream = Stream(connection, poller, self._on_message) if connection else None
        if self._stream:
            self._stream.send_message(Kind.CHANNEL, lane, body)

    def flush(self) -> None:
        if self._stream:
            self._stream.flush()

    def take(self) -> socket.socket | None:
        """Returns the granted connection, unless it has broken since."""
        return self._stream.detach() if self._stream and not self._stream.closed else None

    def close(self) -> None:
        if self._stream:
            self._stream.close()

    def _on_message(self, kind: Kind, _lane: Lane, _body: bytearray) -> None:
        if kind != Kind.WELCOME:
            raise ValueError(f"unexpected {kind.name} on a channel")
        self.granted = True
