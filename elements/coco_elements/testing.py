"""A test bench that runs an element on frames, and through handovers, without a core."""

import json
import time
from collections import Counter
from typing import Any

import numpy as np

from coco_elements import factory
from coco_elements.protocol.plan import BUCKETS
from coco_elements.sdk import Batch, Element, Record, state
from coco_elements.sdk.headers import Parser


class Bench:
    """One element under test, and everything that it has logged, dropped, sent or held.

    Give it the element's type name or class, and the config as it would be written in a manifest.
    Exceptions from the element are raised to the caller.
    """

    def __init__(self, kind: str | type[Element[Any]], /, **config: object) -> None:
        found = factory.load(kind) if isinstance(kind, str) else kind
        if isinstance(found, str):
            raise LookupError(found)
        self.records: list[Record] = []
        self.drops: Counter[str] = Counter()
        self.emitted: list[tuple[bytes, bool]] = []  # each frame, and whether it goes backward
        self.held: list[Batch] = []
        self._kind, self._config, self._parser = found, config, Parser()
        self._chains: set[str] = set()
        self.replicas = [self._build()]
        self._owners = np.zeros(BUCKETS, np.intp)

    @property
    def element(self) -> Element[Any]:
        """The first replica, which is the only one unless `hand_over` has made more."""
        return self.replicas[0]

    def run(
        self, *frames: bytes, backward: bool = False, chain: str = "c", at: float | None = None
    ) -> list[bytes]:
        """Passes frames through the element, and returns those that go on, replica by replica.

        `at` is their arrival time, in seconds since 1970.
        """
        batch = self._parser.parse(Batch.of(chain, frames))
        batch.packets["time"] = time.time_ns() if at is None else round(at * 1e9)
        return [frame for part in self.process(batch, backward) for frame in part.frames()]

    def passes(self, frame: bytes, backward: bool = False) -> bool:
        """Says whether the element lets this frame through."""
        return len(self.run(frame, backward=backward)) == 1

    def process(self, batch: Batch, backward: bool = False) -> list[Batch]:
        """Processes a batch with parsed headers. Returns what is left of each replica's part."""
        self._chains.add(batch.chain)
        batch.backward = backward
        self._kind.steer(batch)
        owners, parts = self._owners[batch.packets["bucket"]], []
        for number, replica in enumerate(self.replicas):
            if not (part := batch.select(owners == number)):
                continue
            part.backward, part.part = backward, len(part) / len(batch)
            replica.process(part)
            if effects := part.side_effects:
                if effects.error:
                    raise effects.error
                self.drops += effects.drops
                self.emitted += effects.made
                self.held += [held for held, _ in effects.held]
            parts.append(part)
        return parts

    def hand_over(self, replicas: int = 1, **changes: object) -> None:
        """Moves all state to new replicas, as a real handover does. `changes` edits the config."""
        self._config = self._config | changes
        successors = [self._build() for _ in range(replicas)]
        owners = np.arange(BUCKETS) * replicas // BUCKETS
        for chain in self._chains:
            for number, old in enumerate(self.replicas):
                left = self._owners == number
                for place, successor in enumerate(successors):
                    if (moving := left & (owners == place)).any():
                        data = state.give(old, chain, moving, moving.sum() / left.sum())
                        successor.events += state.receive(successor, chain, data)
                        left = left & ~moving
        self.replicas, self._owners = successors, owners

    def wait(self, seconds: float) -> None:
        """Ends the flows that would expire in so many seconds of silence. It does not sleep."""
        for replica in self.replicas:
            idle = replica.flows.take_idle(time.monotonic() + seconds) if replica.flows else {}
            for chain, flows in idle.items():
                replica.retire(chain, flows)

    def flush(self, chain: str = "c") -> list[Record]:
        """Ends all of a chain's flows, and returns every record so far."""
        for replica in self.replicas:
            if replica.flows:
                replica.retire(chain, replica.flows.take(chain))
        return self.records

    def _build(self) -> Element[Any]:
        config = self._kind.config_type().model_validate_json(json.dumps(self._config))
        return self._kind(self._kind.__name__, config, lambda new, _: self.records.extend(new))
