"""Computes a core's rates from the counters in two of its reports.

A large TCP frame counts as one packet here, since it costs as much as one, apart from its bytes.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from coco.api.units import Load
from coco_elements.protocol.report import (
    OVERFLOW_FILL,
    OVERFLOW_SECONDS,
    ChainReport,
    CoreReport,
    StageReport,
)

# Small batches alone can keep a core this busy, so saturation also needs a filling buffer.
_BUSY = 0.9
_LEAST_FILL = 0.05


class StageRates(NamedTuple):
    served: Load
    offered: float  # Mpps, including packets that the buffer dropped
    cpu: float  # as a fraction of the core
    overflowing: bool
    batches: float = 0  # a second


class ChainRates(NamedTuple):
    entered: float  # Mpps that reached its ports here
    backlog: float  # Mpps by which its queues grew
    stages: Mapping[str, StageRates]


class CoreRates(NamedTuple):
    cpu: float
    busy: float  # the fraction of the time in which it had work
    chains: Mapping[str, ChainRates]

    @property
    def stages(self) -> Iterator[StageRates]:
        return (stage for chain in self.chains.values() for stage in chain.stages.values())

    @property
    def saturated(self) -> bool:
        """Whether this core is the bottleneck.

        A core with a full buffer but time to spare is only waiting for another core.
        """
        return self.busy > _BUSY and any(stage.overflowing for stage in self.stages)

    def charged(self, chain: str, step: str) -> float:
        """Returns a stage's CPU, including its share of what the core spends between stages."""
        return self.chains[chain].stages[step].cpu * self.cpu / sum(s.cpu for s in self.stages)


class Reading(NamedTuple):
    """What the scaler knows of one core's load."""

    steady: CoreRates  # the mean of the last few seconds
    latest: CoreRates
    congested: bool  # saturated in two readings in a row, which rules out a brief stall


def _frames_per_packet(stages: Collection[tuple[StageReport, StageReport]]) -> float:
    frames = sum(new.frames - old.frames for old, new in stages)
    packets = sum(new.packets - old.packets for old, new in stages)
    return frames / packets if 0 < frames < packets else 1


def _stage(old: StageReport, new: StageReport, seconds: float, capacity: float) -> StageRates:
    packets, offered = new.packets - old.packets, new.offered_packets - old.offered_packets
    predicted = new.fill + max(0, new.fill - old.fill) / seconds * OVERFLOW_SECONDS
    shed = offered - packets - (new.queued - old.queued) > 0.01 * packets + 1
    millions = _frames_per_packet([(old, new)]) / seconds / 1e6
    return StageRates(
        served=Load((new.bytes - old.bytes) / seconds / 1e6, packets * millions),
        offered=offered * millions,
        cpu=(new.cpu_seconds - old.cpu_seconds) / seconds / capacity,
        overflowing=shed or (new.fill > _LEAST_FILL and predicted >= OVERFLOW_FILL),
        batches=(new.batches - old.batches) / seconds,
    )


def _chain(old: ChainReport, new: ChainReport, seconds: float, capacity: float) -> ChainRates:
    stages = {name: (old.stages.get(name, _NO_STAGE), stage) for name, stage in new.stages.items()}
    millions = _frames_per_packet(stages.values()) / seconds / 1e6
    return ChainRates(
        entered=(new.packets_in - old.packets_in) * millions,
        backlog=(new.queued - old.queued) * millions,
        stages={name: _stage(*ends, seconds, capacity) for name, ends in stages.items()},
    )


def between(old: CoreReport, new: CoreReport) -> CoreRates:
    """Returns the rates between two reports of the same process, of which `new` is the later."""
    seconds = new.uptime - old.uptime
    return CoreRates(
        cpu=(new.cpu_seconds - old.cpu_seconds) / seconds / new.capacity,
        busy=1 - (new.idle_seconds - old.idle_seconds) / seconds,
        chains={
            name: _chain(old.chains.get(name, _NO_CHAIN), chain, seconds, new.capacity)
            for name, chain in new.chains.items()
        },
    )


_NO_STAGE, _NO_CHAIN = StageReport(), ChainReport()
