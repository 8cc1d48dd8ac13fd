"""The interface between the engine and a port."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from coco_elements.protocol.plan import PortPlan
from coco_elements.sdk import Batch, Bytes, Packets
from coco_elements.sdk.batch import PACKET
from coco_elements.sdk.headers import Parser
from coco_elements.sdk.steps import Step

P = TypeVar("P", bound=PortPlan)
BATCH = 256
# The batch size for working off a backlog. Up to this size, saving Python's cost for each batch
# gains more than the extra cache misses lose.
LARGEST_BATCH = 2048
# A read ends at about this size, so that its frames stay in the CPU's cache until they are sent.
READ_BYTES = 1 << 18
# Room for the largest frame. A power of two would put all slots in one cache set.
SLOT = 65536 + 192
# What a port still holds after a read. FILLING means that over half of its buffer is in use.
DRAINED, MORE, FILLING = range(3)


class ReadBuffers(NamedTuple):
    data: Bytes
    packets: Packets


@cache
def read_buffers() -> ReadBuffers:
    """What a receive step fills. One thread does all of an engine's I/O, so its ports share it."""
    return ReadBuffers(np.empty(BATCH * SLOT, np.uint8), np.empty(BATCH, PACKET))


@dataclass
class StageCounters:
    """A stage's packet counters. They outlive the port or element that adds to them."""

    received: int = 0
    sent: int = 0
    drops: Counter[str] = field(default_factory=Counter)
    events: Counter[str] = field(default_factory=Counter)
    rule_hits: Counter[str] = field(default_factory=Counter)

    def drop_on_arrival(self, reason: str, count: int) -> None:
        """Counts packets as both received and dropped."""
        if count:
            self.received += count
            self.drops[reason] += count


class Port(ABC, Generic[P]):
    """One end of a chain. It counts every frame that it receives, sends or drops in `counters`."""

    backward = False  # it is the egress, so what it receives goes backward
    readable = False  # `receive` may have something
    unsent = 0  # frames that `send` has accepted and that still wait for the socket
    exhausted = False  # nothing more will ever come
    error: str | None = None  # why it has stopped working
    io_mode: str | None = None  # how it exchanges frames with the kernel, if there is a choice
    io_message: str | None = None  # why that is not the way that its plan asks for
    # The steps with which the fast path does the work of `receive` and `send`, if it can. The first
    # fills `read_buffers()` with parsed frames, sets the batch's `backlog`, and returns how many
    # frames there are. The fast path counts the frames that pass either step.
    receive_step: Step | None = None
    send_step: Step | None = None
    sends_in_python = False  # `send` does more than its step

    def __init__(self, chain: str, plan: P, counters: StageCounters, parser: Parser) -> None:
        self.chain = chain
        self.plan = plan
        self.counters = counters
        self.parser = parser
        # The port calls this when `receive` has something that did not come from its socket.
        self.wake: Callable[[], None] = lambda: None
        # It calls this when it starts or stops having unsent frames.
        self.on_congestion: Callable[[], None] = lambda: None

    @property
    def held(self) -> int:
        """How many frames it has received and not yet returned from `receive`."""
        return 0

    @property
    def fill(self) -> float:
        """How full the queue is that `receive` takes from, if the port can tell."""
        return 0

    def expire(self, now: float) -> None:
        """Drops the frames that it has held for too long. It is called once a second."""

    def count_refused(self) -> None:
        """Adds the frames that its receive step has dropped to `counters`."""

    def configure(self, plan: P, buckets: list[int]) -> None:
        """Applies new settings. `buckets` are the ones that this core owns."""
        self.plan = plan

    def warning(self) -> str | None:
        """Describes a problem outside the chain, such as a name that does not resolve."""
        return None

    def is_stale(self) -> bool:
        """Says whether the port must be opened again, because its interface has changed."""
        return False

    def latencies(self) -> dict[int, int]:
        """Returns the report's latency histogram, if the port can measure latency."""
        return {}

    def fileno(self) -> int | None:
        """Returns the socket to wait on, or None for a port that has none."""
        return None

    def send_fileno(self) -> int | None:
        """Returns the socket that must have room before `resume` can go on."""
        return None

    def tick(self, now: float) -> float | None:
        """Updates `readable` for a port without a socket. Returns the seconds to the next tick."""
        return None

    @abstractmethod
    def receive(self) -> Batch | None:
        """Returns the next frames with their headers parsed, or None if there are none."""

    def overflow(self) -> int:
        """Returns how many packets were lost since the last call, for not being read in time."""
        return 0

    @abstractmethod
    def send(self, batch: Batch) -> None:
        """Sends frames out of the chain. It is called only while `unsent` is 0."""

    def resume(self) -> None:
        """Sends more of the unsent frames, now that the socket has room."""

    def export(self) -> bytes:
        """Returns what the port has learnt, for the core that takes it over."""
        return b""

    def adopt(self, state: bytes) -> None:
        """Takes in what `export` returned on another core."""

    def close(self) -> None:
        """Frees its socket or file."""
