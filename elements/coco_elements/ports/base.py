"""What the engine expects of a port."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from coco_elements.protocol.plan import PortPlan
from coco_elements.sdk import Batch
from coco_elements.sdk.headers import Parser

P = TypeVar("P", bound=PortPlan)
BATCH = 256
# What a backlog is worked off in. Python's cost for each batch outweighs the cache up to here.
LARGEST_BATCH = 2048


@dataclass
class StageCounters:
    """A stage's counters. They outlive the port or element that adds to them."""

    received: int = 0
    sent: int = 0
    drops: Counter[str] = field(default_factory=Counter)
    events: Counter[str] = field(default_factory=Counter)

    def drop_on_arrival(self, reason: str, count: int) -> None:
        """Counts packets that arrived and went no further."""
        if count:
            self.received += count
            self.drops[reason] += count


class Port(ABC, Generic[P]):
    """Counts each frame that it receives, sends or drops in its tally."""

    readable = False  # `receive` may have something
    unsent = 0  # frames that `send` took and has not yet got rid of
    exhausted = False  # nothing more will ever come
    error: str | None = None  # why it has stopped working

    def __init__(self, chain: str, plan: P, counters: StageCounters, parser: Parser) -> None:
        self.chain = chain
        self.plan = plan
        self.counters = counters
        self.parser = parser

    def configure(self, plan: P, buckets: list[int]) -> None:
        """Takes new settings, and the buckets that are this core's."""
        self.plan = plan

    def warning(self) -> str | None:
        """What is amiss outside the chain, such as a name that does not resolve."""
        return None

    def is_stale(self) -> bool:
        """What it was opened on has gone, so it is to be opened anew."""
        return False

    def latencies(self) -> dict[int, int]:
        """A histogram as in the report, for a port that can tell how long packets took."""
        return {}

    def fileno(self) -> int | None:
        """What to wait on, for a port that has a socket."""
        return None

    def tick(self, now: float) -> float | None:
        """Lets a port that goes by the clock turn readable. Returns the seconds until next."""
        return None

    @abstractmethod
    def receive(self) -> Batch | None:
        """The next frames, with their headers parsed."""

    def overflow(self) -> int:
        """Packets that were lost, since the last call, because nobody received them in time."""
        return 0

    @abstractmethod
    def send(self, batch: Batch) -> None:
        """Is called only while `unsent` is 0."""

    def resume(self) -> None:
        """Goes on sending, now that the socket has room."""

    def export(self) -> bytes:
        """What the port has learnt, for the core that takes it over."""
        return b""

    def adopt(self, state: bytes) -> None:
        """Takes what `export` gave on another core."""

    def close(self) -> None:
        """Frees its socket or file."""
