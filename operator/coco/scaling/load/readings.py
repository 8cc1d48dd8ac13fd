"""Computes a core's rates from the counters in two of its reports."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from coco.api.units import Load
from coco_elements.protocol.report import ChainReport, CoreReport, StageReport

# A buffer that will overflow within this time counts as overflowing. Scaling takes about half as
# long.
_HORIZON_SECONDS = 2.0
# Small batches alone can keep a core this busy, so saturation also needs a filling buffer.
_BUSY = 0.9
_LEAST_FILL = 0.05


class StageRates(NamedTuple):
    served: Load
    offered: float  # Mpps, including packets that the buffer dropped
    cpu: float  # as a fraction of the core
    overflowing: bool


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


def _stage(old: StageReport, new: StageReport, seconds: float, capacity: float) -> StageRates:
    packets, offered = new.packets - old.packets, new.offered_packets - old.offered_packets
    predicted = new.fill + max(0, new.fill - old.fill) / seconds * _HORIZON_SECONDS
    shed = offered - packets - (new.queued - old.queued) > 0.01 * packets + 1
    return StageRates(
        served=Load((new.bytes - old.bytes) / seconds / 1e6, packets / seconds / 1e6),
        offered=offered / seconds / 1e6,
        cpu=(new.cpu_seconds - old.cpu_seconds) / seconds / capacity,
        overflowing=shed or (new.fill > _LEAST_FILL and predicted >= 0.95),
    )


def _chain(old: ChainReport, new: ChainReport, seconds: float, capacity: float) -> ChainRates:
    return ChainRates(
        entered=(new.packets_in - old.packets_in) / seconds / 1e6,
        backlog=(new.queued - old.queued) / seconds / 1e6,
        stages={
            name: _stage(old.stages.get(name, _NO_STAGE), stage, seconds, capacity)
            for name, stage in new.stages.items()
        },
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
