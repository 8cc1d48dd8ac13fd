"""Delivers one channel's packets: through the fast path if it can, and otherwise to the engine."""

from typing import NamedTuple, Protocol

from coco_elements.runtime.fast_path.loop import FastPath
from coco_elements.runtime.fast_path.source import Entry, FastSource
from coco_elements.runtime.links.channel import ChannelReader
from coco_elements.runtime.links.framing import Kind, Lane
from coco_elements.runtime.links.sender import LinkCounts
from coco_elements.runtime.poller import EDGES, HANG_UP, READ, Poller
from coco_elements.runtime.scheduler import Task
from coco_elements.sdk import Batch
from coco_elements.sdk.steps import Step


class LaneEntry(NamedTuple):
    """Where the fast path takes a lane's packets."""

    hop: Entry
    parse: Step
    counts: LinkCounts


class Receiver(Protocol):
    """What a listener delivers to, which is the engine."""

    def admit(self, lane: Lane, batch: Batch, waited: float) -> bool:
        """Takes a batch. Returns False if the batch must wait."""

    def entry_of(self, lane: Lane) -> LaneEntry | None:
        """Returns None unless the lane's packets can go straight to a hop."""

    def handle_message(self, peer: str, kind: Kind, lane: Lane, body: bytearray) -> None:
        """Takes any message that is not a batch."""


class ChannelInbox:
    def __init__(
        self,
        lane: Lane,
        channel: ChannelReader,
        receiver: Receiver,
        poller: Poller,
        fast_path: FastPath,
    ) -> None:
        self.lane, self.channel = lane, channel
        self._receiver, self._poller, self._fast_path = receiver, poller, fast_path
        self._readable, self._hung_up = True, False
        self._held: tuple[Batch, float] | None = None  # with its time of arrival
        self._entry: LaneEntry | None = None
        # A link's CPU time belongs to no stage, so this task is in no report.
        self._task = Task()
        self._source = FastSource(lane.chain, self._task, None, fast_path.progress)
        poller.watch(channel.packets_fd, READ | HANG_UP | EDGES, self._on_event)
        self.reconnect()

    @property
    def closed(self) -> bool:
        """Whether the sender has closed. It counts what has not been taken as lost."""
        return self._hung_up or self.channel.closed

    @property
    def waiting(self) -> bool:
        return bool(self._held or (self.channel.waiting_bytes and not self.closed))

    def wake(self) -> None:
        self._readable = True
        if self._held:  # A TCP connection that is not read for long would be taken for dead.
            self.channel.receive()

    def reconnect(self) -> None:
        """Finds the lane's hop again, after the engine's pipelines have changed."""
        self.collect()
        self._entry = entry = self._receiver.entry_of(self.lane)
        if entry:
            self.channel.set_parser(entry.parse)
            self._source.connect(self.channel.step, entry.hop, self.lane.backward)
            self._fast_path.watch(self.channel.packets_fd, self._source, self.wake)
        else:
            self._fast_path.forget(self.channel.packets_fd)

    def collect(self) -> None:
        """Counts what the fast path has taken."""
        if self._entry:
            self._entry.counts.received += self._source.collect()

    def deliver(self, now: float) -> bool:
        """Delivers what the fast path has left, and says whether the engine took any."""
        moved = False
        while self._readable and not self.closed:
            if not self._held:
                if not (batch := self.channel.read(self.lane.chain)):
                    self._readable = False
                    break
                self._held = batch, now
            batch, count = self._held[0], self._held[0].wire_packets
            if not self._receiver.admit(self.lane, batch, now - self._held[1]):
                break
            self._held, moved = None, True
            self.channel.confirm(count)
        return moved

    def close(self) -> None:
        self.collect()
        self._fast_path.forget(self.channel.packets_fd)
        self._poller.forget(self.channel.packets_fd)
        self.channel.close()

    def _on_event(self, events: int) -> None:
        self._hung_up |= bool(events & ~READ)
        self.wake()
