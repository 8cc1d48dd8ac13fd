"""The base class of ports that use a socket."""

import socket
import struct
from collections.abc import Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from coco_elements.ports.base import DRAINED, P, Port, StageCounters, read_buffers
from coco_elements.ports.sockets.offload import AcceptStep
from coco_elements.ports.sockets.transmit import TransmitStep
from coco_elements.sdk import Batch, Bytes, Int64s, Packets, kernel
from coco_elements.sdk.headers import Parser
from coco_elements.sdk.octets import part
from coco_elements.sdk.steps import (
    MOST_REASONS,
    Scratch,
    Step,
    StepAddress,
    call,
    remove_dropped,
    unpack,
)

# A step gives this reason to a datagram that was no packet of the chain, and is not counted.
NO_PACKET = ""
_MOST_READS_AT_CLOSE = 256


class PortSocket(Protocol):
    # It fills `read_buffers()` with what is waiting, sets `backlog`, and returns the count.
    read_step: Step

    def fileno(self) -> int: ...

    def send_fileno(self) -> int: ...

    def dropped(self) -> int:
        """How many datagrams the kernel has dropped since the last call."""

    def close(self) -> None: ...


S = TypeVar("S", bound=PortSocket)


def open_socket(family: socket.AddressFamily, kind: socket.SocketKind) -> socket.socket:
    """Returns a non-blocking socket with large buffers."""
    if struct.calcsize("P") != 8:
        raise OSError("a core needs 64-bit Linux")
    opened = socket.socket(family, kind | socket.SOCK_NONBLOCK)
    # The kernel cuts these down to net.core.rmem_max and wmem_max.
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 << 20)
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 8 << 20)
    return opened


class _Receiver(NamedTuple):
    read: StepAddress
    steps: Int64s  # the addresses of the steps that follow
    drops: Int64s  # MOST_REASONS counts for each of them


@kernel
def _receive(state: int, data: Bytes, packets: Packets, scratch: int) -> int:
    (read, steps, drops), verdicts = unpack(state, _Receiver), unpack(scratch, Scratch).verdicts
    count = call(read, data, packets, scratch)
    for number in range(len(steps)):
        if count and call(steps[number], data, part(packets, 0, count), scratch):
            counts = part(drops, number * MOST_REASONS, MOST_REASONS)
            count = remove_dropped(part(packets, 0, count), verdicts, counts)
    return count


class SocketPort(Port[P], Generic[P, S]):
    """Receives and sends in batches. A subclass gives the steps that deal with its headers."""

    send_step: TransmitStep

    def __init__(
        self, chain: str, plan: P, counters: StageCounters, parser: Parser, opened: S
    ) -> None:
        super().__init__(chain, plan, counters, parser)
        self.socket = opened
        self.send_step = TransmitStep(opened.send_fileno())
        self._accept = AcceptStep(0)
        self._steps: list[Step] = []
        self._drops = np.zeros(0, np.int64)
        self._receive = Step(_receive, _Receiver(opened.read_step, self._drops, self._drops))
        self.receive_step = self._receive
        self._unsent: Batch | None = None

    def set_receive_steps(self, unwrap: Sequence[Step], check: Sequence[Step] = ()) -> None:
        """`unwrap` turns datagrams into frames, and `check` gets those once they are parsed."""
        self.count_refused()
        self._steps = [*unwrap, self.parser.step, self._accept, *check]
        self._drops = np.zeros(len(self._steps) * MOST_REASONS, np.int64)
        addresses = np.array([step.address for step in self._steps], np.int64)
        self._receive.bind(_Receiver(self.socket.read_step, addresses, self._drops))

    def fileno(self) -> int:
        return self.socket.fileno()

    def send_fileno(self) -> int:
        return self.socket.send_fileno()

    def receive(self) -> Batch | None:
        data, packets = read_buffers()
        count, scratch = self._receive.fill(data, packets, self.backward)
        self.readable = scratch.batch[0]["backlog"] != DRAINED
        if not count:
            return None
        batch = Batch(self.chain, data, packets[:count].copy())
        batch.backward, batch.flags = self.backward, int(scratch.batch[0]["flags"])
        batch.pack()
        self.counters.received += batch.wire_packets
        return batch

    def count_refused(self) -> None:
        for at in np.flatnonzero(self._drops).tolist():
            if reason := self._steps[at // MOST_REASONS].reasons[at % MOST_REASONS]:
                self.counters.drop_on_arrival(reason, int(self._drops[at]))
        self._drops[:] = 0

    def overflow(self) -> int:
        return self.socket.dropped()

    def send(self, batch: Batch) -> None:
        self._unsent = batch
        self.resume()

    def resume(self) -> None:
        if (batch := self._unsent) is None:
            return
        dropped, scratch = self.send_step.run(batch)
        deferred = int(scratch.batch[0]["deferred"])
        done = batch.take(len(batch) - deferred) if deferred else batch
        if dropped:
            done.drop_by(scratch.verdicts[: len(done)], self.send_step.reasons)
            assert done.side_effects
            self.counters.drops.update(done.side_effects.drops)
        self.counters.sent += done.wire_packets
        self._set_unsent(batch if deferred else None)

    def _set_unsent(self, batch: Batch | None) -> None:
        congested = bool(self.unsent)
        self._unsent, self.unsent = batch, batch.wire_packets if batch else 0
        if congested != bool(batch):
            self.send_step.settings["congested"] = bool(batch)
            self.on_congestion()

    def close(self) -> None:
        self.count_refused()
        # Datagrams that still wait in the socket are counted as dropped.
        for _ in range(_MOST_READS_AT_CLOSE):
            if not (count := self.socket.read_step.fill(*read_buffers(), False).result):
                break
            self.counters.drop_on_arrival("port_closed", count)
        if self.unsent:
            self.counters.drops["port_closed"] += self.unsent
        self._unsent, self.unsent = None, 0
        self.socket.close()
