"""The sending end of a link. It sends batches to one peer in order, as fast as credit returns."""

import contextlib
import socket
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from coco_elements.ports.base import BATCH, StageCounters
from coco_elements.protocol.plan import Peer
from coco_elements.runtime.buffer import Buffer
from coco_elements.runtime.links import framing, local_socket
from coco_elements.runtime.links.channel import MOST_CHANNELS, ChannelWriter
from coco_elements.runtime.links.channel_request import ChannelRequest
from coco_elements.runtime.links.framing import WINDOW_BYTES, WINDOW_PACKETS, Kind, Lane
from coco_elements.runtime.links.ring import RingWriter
from coco_elements.runtime.links.tcp_channel import TcpWriter
from coco_elements.runtime.links.transport import Stream, connect
from coco_elements.runtime.poller import EDGES, READ, Poller

# With this many batches unconfirmed the peer is busy, and is sent only full ones.
_MAX_PARTIAL_BATCHES = 2
_RETRY_SECONDS = 0.05
_CONNECT_SECONDS = 2.0


@dataclass
class LinkCounts:
    """One chain's packets to and from other cores."""

    sent: int = 0
    received: int = 0
    in_flight: int = 0  # sent, and not yet taken by the peer


@dataclass(eq=False)
class Outbox:
    """One lane's packets for one peer. They count as queued here until the peer takes them."""

    lane: Lane
    buffer: Buffer
    counters: StageCounters
    counts: LinkCounts
    on_channel: Callable[[], None]  # is called when `channel` has changed
    channel: ChannelWriter | None = None
    unconfirmed: deque[tuple[int, int]] = field(default_factory=deque)  # packets and bytes
    packets: int = 0
    bytes: int = 0

    def collect(self) -> None:
        """Brings the counts up to date with the channel."""
        if self.channel:
            written, taken = self.channel.progress()
            self.packets += written - taken
            self.counts.in_flight += written - taken
            self.counts.sent += taken

    def awaits_peer(self) -> bool:
        """Says whether packets are unconfirmed. If so, the engine is woken when that changes."""
        if self.channel:
            self.channel.ask_for_room()
            self.collect()
        return self.packets > 0

    def may_be_overtaken(self) -> bool:
        """Says whether a message on the link could now arrive before some of its packets."""
        in_order = not self.channel or self.channel.arrives_first
        return self.buffer.packets > 0 or (not in_order and self.awaits_peer())


class Link:
    """A connection to one peer, which reconnects by itself."""

    def __init__(
        self,
        names: tuple[str, str],
        token: str,
        poller: Poller,
        channels: set[Outbox],
        shares_memory: bool,
    ) -> None:
        """`names` are this engine's and the peer's.

        `channels` has the outboxes of all the engine's links that have a channel or ask for one.
        """
        core, peer = names
        self._peer, self._all_channels, self._shares_memory = peer, channels, shares_memory
        self._channels: set[Outbox] = set()
        self._requests: dict[Outbox, ChannelRequest] = {}
        self._retired: set[Outbox] = set()
        self._hello = Lane("", stage=core), framing.proof(token, core, peer)
        self._poller = poller
        self._address: Peer | None = None
        self._stream: Stream | None = None
        self._attempted = 0.0
        self.connected = False
        self.offers: list[bytes] = []  # what the peer can take besides version 1
        self._connections = 0
        self._busy: dict[Lane, Outbox] = {}
        # Notices are sent again on every new connection, so that a broken one loses none of them.
        self._notices: dict[tuple[Kind, Lane], bytes | bytearray] = {}

    @property
    def connection(self) -> int:
        """A number that is different for each connection, and 0 while there is none."""
        return (
            self._connections if self.connected and self._stream and not self._stream.closed else 0
        )

    def set_address(self, address: Peer | None) -> None:
        """Sets where the peer is, and drops the connection if that has changed."""
        if address != self._address:
            self.close()
            self._address, self._attempted = address, 0

    def mark_pending(self, outbox: Outbox) -> None:
        """Notes that an outbox has packets for `flush` to send."""
        self._busy[outbox.lane] = outbox

    def retire(self, outbox: Outbox) -> None:
        """Frees an outbox's channel once the peer has taken all that is in it."""
        self._cancel_request(outbox)
        if outbox.channel:
            self._retired.add(outbox)

    def notify(self, kind: Kind, lane: Lane, body: bytes | bytearray = b"") -> None:
        """Sends a control message now if connected, and again after each reconnect."""
        self._notices.pop((kind, lane), None)
        self._notices[kind, lane] = body
        if self._stream and self.connected:
            self._stream.send_message(kind, lane, body)

    def send_once(self, kind: Kind, lane: Lane, body: bytes | bytearray) -> None:
        """Sends a control message that is lost if the connection breaks."""
        if self._stream and self.connected:
            self._stream.send_message(kind, lane, body)

    def forget_notices(self, chain: str) -> None:
        """Stops repeating a chain's control messages."""
        self._notices = {key: v for key, v in self._notices.items() if key[1].chain != chain}

    def flush(self, now: float) -> bool:
        """Sends what there is credit for, and says whether there was any."""
        stream = self._stream
        if stream and any(box.channel and box.channel.broken for box in self._channels):
            stream.close()
        if stream is None or stream.closed or not self.connected:
            self._connect(now)
            return False
        moved = False
        for outbox in list(self._busy.values()):
            if not outbox.channel and outbox.buffer.packets:
                self._open_channel(stream, outbox, now)
            if outbox.channel:
                moved |= self._fill_channel(outbox)
            elif outbox not in self._requests or not self._requests[outbox].granted:
                moved |= self._send(stream, outbox)
        for request in self._requests.values():
            request.flush()
        for outbox in [box for box in self._retired if not box.awaits_peer()]:
            self._close_channel(outbox)
        stream.flush()
        return moved

    def close(self) -> None:
        if self._stream:
            self._stream.close()
        self._stream, self.connected = None, False
        for outbox in list(self._requests):
            self._cancel_request(outbox)
        outboxes = {*self._busy.values(), *self._channels}
        for outbox in list(self._channels):
            self._close_channel(outbox)
        # The peer discards what it has not taken, so these are lost, and counted here alone.
        for outbox in outboxes:
            if outbox.packets:
                outbox.counters.drops["link_lost"] += outbox.packets
                outbox.counts.in_flight -= outbox.packets
            outbox.unconfirmed.clear()
            outbox.packets = outbox.bytes = 0
        self._busy = {lane: box for lane, box in self._busy.items() if box.buffer.packets}

    def _send(self, stream: Stream, outbox: Outbox) -> bool:
        moved = False
        while (
            outbox.buffer.packets
            and outbox.packets < WINDOW_PACKETS
            and outbox.bytes < WINDOW_BYTES
            and (len(outbox.unconfirmed) < _MAX_PARTIAL_BATCHES or outbox.buffer.packets >= BATCH)
        ):
            batch = outbox.buffer.pop(WINDOW_PACKETS)
            stream.write(
                framing.write_batch(outbox.lane, batch, framing.LARGE_FRAMES in self.offers)
            )
            outbox.unconfirmed.append((batch.wire_packets, batch.size))
            outbox.packets += batch.wire_packets
            outbox.bytes += batch.size
            outbox.counts.in_flight += batch.wire_packets
            moved = True
        return moved

    def _fill_channel(self, outbox: Outbox) -> bool:
        assert outbox.channel
        moved = asked = False
        while outbox.buffer.packets:
            if count := outbox.channel.write(outbox.buffer.first):
                outbox.buffer.discard(count)
                moved = True
            elif asked:
                return moved
            else:  # Room may come between a write and the request, so it writes once more.
                outbox.channel.ask_for_room()
            asked = not count
        del self._busy[outbox.lane]
        return moved

    def _open_channel(self, stream: Stream, outbox: Outbox, now: float) -> None:
        """Takes the next step towards a channel. A lane changes over with nothing in flight."""
        if request := self._requests.get(outbox):
            if request.granted and not outbox.unconfirmed:
                connection = request.take()
                self._cancel_request(outbox)
                if connection:
                    self._use_channel(outbox, TcpWriter(connection, self._poller))
            elif not request.granted and now - request.since > _CONNECT_SECONDS:
                self._cancel_request(outbox)
        elif len(self._all_channels) >= MOST_CHANNELS:
            return
        elif stream.is_local:
            if not outbox.unconfirmed:
                self._open_ring(stream, outbox)
        elif self._address and framing.TCP_CHANNELS in self.offers:
            body = self._hello[1] + self._hello[0].stage.encode()
            request = ChannelRequest(self._address, outbox.lane, body, self._poller, now)
            self._requests[outbox] = request
            self._all_channels.add(outbox)

    def _open_ring(self, stream: Stream, outbox: Outbox) -> None:
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            ring = stack.enter_context(contextlib.closing(RingWriter()))
            stream.send_fds(Kind.RING, outbox.lane, ring.fds)
            stack.pop_all()
            self._poller.watch(ring.room_fd, READ | EDGES, lambda _: None)
            self._use_channel(outbox, ring)

    def _use_channel(self, outbox: Outbox, channel: ChannelWriter) -> None:
        outbox.channel = channel
        self._all_channels.add(outbox)
        self._channels.add(outbox)
        outbox.on_channel()

    def _cancel_request(self, outbox: Outbox) -> None:
        if request := self._requests.pop(outbox, None):
            request.close()
            self._all_channels.discard(outbox)

    def _close_channel(self, outbox: Outbox) -> None:
        assert outbox.channel
        self._poller.forget(outbox.channel.room_fd)
        outbox.channel.close()
        outbox.collect()
        outbox.channel = None
        for outboxes in (self._channels, self._retired, self._all_channels):
            outboxes.discard(outbox)
        outbox.on_channel()

    def _connect(self, now: float) -> None:
        if self._stream and (self._stream.closed or now - self._attempted > _CONNECT_SECONDS):
            self.close()
        if not self._stream and self._address and now - self._attempted >= _RETRY_SECONDS:
            self._attempted = now
            if not (connection := self._open_socket(self._address)):
                return
            self._stream = Stream(connection, self._poller, self._on_message)
            self._stream.send_message(Kind.HELLO, *self._hello)
        if self._stream:
            self._stream.flush()

    def _open_socket(self, address: Peer) -> socket.socket | None:
        local = local_socket.connect(self._peer, address.port) if self._shares_memory else None
        return local or connect(address.host, address.port)

    def _on_message(self, kind: Kind, lane: Lane, offers: bytearray) -> None:
        if kind == Kind.WELCOME and self._stream:
            self.connected = True
            self.offers, self._connections = bytes(offers).split(), self._connections + 1
            for (notice, about), body in self._notices.items():
                self._stream.send_message(notice, about, body)
        elif kind == Kind.CREDIT and (outbox := self._busy.get(lane)) and outbox.unconfirmed:
            packets, size = outbox.unconfirmed.popleft()
            outbox.packets -= packets
            outbox.bytes -= size
            outbox.counts.in_flight -= packets
            outbox.counts.sent += packets
            if not outbox.unconfirmed and not outbox.buffer.packets:
                del self._busy[lane]
        else:
            raise ValueError(f"unexpected {kind.name} on a link")
