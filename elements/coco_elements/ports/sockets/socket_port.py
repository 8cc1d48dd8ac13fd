"""The base class of ports that use a socket."""

from abc import abstractmethod
from typing import Generic, TypeVar

import numpy as np

from coco_elements.ports.base import BATCH, P, Port, StageCounters
from coco_elements.ports.sockets import offload
from coco_elements.ports.sockets.batch_io import BatchSocket, Datagrams
from coco_elements.sdk import Batch, Bytes, Int64s, Packets
from coco_elements.sdk.batch import PACKET
from coco_elements.sdk.headers import Parser

S = TypeVar("S", bound=BatchSocket)
# A frame may grow by a VLAN tag that the kernel took off.
_GROWTH = 4


class SocketPort(Port[P], Generic[P, S]):
    """Receives in batches and completes checksums. It splits what it sends to fit the MTU."""

    def __init__(
        self, chain: str, plan: P, counters: StageCounters, parser: Parser, socket: S
    ) -> None:
        super().__init__(chain, plan, counters, parser)
        self.socket = socket
        self._segments: offload.Segments | None = None
        self._next = 0

    @abstractmethod
    def extract_frames(self, received: Datagrams, data: Bytes, packets: Packets) -> int:
        """Copies the valid frames into a batch and returns how many. The rest count as drops."""

    @abstractmethod
    def segment(self, batch: Batch) -> offload.Segments:
        """Returns the batch as it goes on the wire: split to the MTU, with any tunnel headers."""

    @abstractmethod
    def transmit(self, data: Bytes, starts: Int64s) -> int:
        """Sends segments, and returns how many went, which is 0 if the socket is full.

        Raises OSError if the first one is refused.
        """

    def fileno(self) -> int:
        return self.socket.fileno()

    def receive(self) -> Batch | None:
        received = self.socket.receive()
        lengths = received.lengths
        self.readable = len(lengths) == BATCH
        if not len(lengths):
            return None
        data = np.empty(int(lengths.sum()) + _GROWTH * len(lengths), np.uint8)
        packets = np.empty(len(lengths), PACKET)
        if not (count := self.extract_frames(received, data, packets)):
            return None
        self.counters.received += count
        batch = Batch(self.chain, data, packets[:count])
        batch.backward = self.backward
        self.parser.parse(batch)
        offload.finish_checksums(batch.data, batch.packets)
        return batch

    def overflow(self) -> int:
        return self.socket.dropped()

    def send(self, batch: Batch) -> None:
        self._segments, self._next = self.segment(batch), 0
        if self._segments.too_big:
            self.counters.drops["too_big"] += self._segments.too_big
        self.unsent = len(batch) - self._segments.too_big
        self.resume()

    def resume(self) -> None:
        if (segments := self._segments) is None:
            return
        while self._next < len(segments.frames):
            try:
                sent = self.transmit(segments.data, segments.starts[self._next :])
            except OSError:
                # The frame is lost, so its other segments are skipped.
                frame = segments.frames[self._next]
                self._next = int(np.searchsorted(segments.frames, frame, "right"))
                self.counters.drops["send_failed"] += 1
                self.unsent -= 1
                continue
            if not sent:
                return
            self._next += sent
        self.counters.sent += self.unsent
        self._segments, self.unsent = None, 0

    def close(self) -> None:
        # Datagrams that still wait in the socket are counted as dropped.
        for _ in range(256):
            if not (count := len(self.socket.receive().lengths)):
                break
            self.counters.drop_on_arrival("port_closed", count)
        if self.unsent:
            self.counters.drops["port_closed"] += self.unsent
        self.unsent = 0
        self.socket.close()
