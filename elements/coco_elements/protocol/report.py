"""The report: all that a core tells of itself. Counters count from the core's start."""

from collections import Counter
from typing import Literal

from coco_elements.protocol.plan import Wire

# Latency bin n holds delays from 2^(n / BINS_PER_OCTAVE) microseconds up to the next bin's.
BINS_PER_OCTAVE = 16
# How a stage's error begins when its config is refused, and when it has raised on packets.
BAD_CONFIG, RAISED = "invalid config: ", "raised "


class StageReport(Wire):
    """One chain's use of one element or port on this core."""

    packets: int = 0
    bytes: int = 0
    sent: int = 0  # by a port, out of the chain
    # What would have arrived had the entry port shed nothing.
    offered_packets: float = 0
    offered_bytes: float = 0
    cpu_seconds: float = 0
    queued: int = 0
    fill: float = 0  # of its fullest buffer, from 0 to 1
    drops: dict[str, int] = {}
    events: dict[str, int] = {}
    latencies: dict[int, int] = {}  # by bin, of generated packets that reached this sink
    error: str | None = None
    warning: str | None = None


class ChainReport(Wire):
    """On every core, packets in + link in = packets out + link out + queued + drops."""

    epoch: int | None = None  # of the route that new packets take; None once the chain has left
    settled: bool = True  # no handover is under way
    held_seconds: float = 0  # how long the last handover held packets here
    packets_in: int = 0
    packets_out: int = 0
    link_in: int = 0
    link_out: int = 0
    queued: int = 0
    exhausted: bool = False  # its capture has been read to the end
    hot: dict[int, float] = {}  # buckets with a large fraction of what lately entered here
    stages: dict[str, StageReport] = {}

    @property
    def drops(self) -> Counter[str]:
        return sum((Counter(stage.drops) for stage in self.stages.values()), Counter())


class CoreReport(Wire):
    version: Literal[1] = 1
    core: str
    incarnation: str  # changes when the process restarts, and its counters with it
    uptime: float
    cpus: tuple[int, ...]
    cpu_seconds: float
    scheduler_seconds: float = 0  # the part of it spent on dividing the core
    idle_seconds: float = 0  # the time that it waited for work
    capacity: float = 1  # the fraction of its CPU that it keeps to
    plan: str | None = None  # its digest
    configs: tuple[str, ...] = ()
    links: dict[str, bool] = {}  # peer -> connected
    chains: dict[str, ChainReport] = {}
    kernels_compiled: int = 0  # at start, because the cache lacked them
    records_lost: int = 0
