"""The report: a core's state and counters, as the operator reads them.

Counters start at zero when the core's process starts.
"""

from collections import Counter

from coco_elements.protocol.plan import Wire
from coco_elements.protocol.versions import VERSION, Version

# Latency bin n holds delays from 2^(n / BINS_PER_OCTAVE) microseconds up to the next bin's.
BINS_PER_OCTAVE = 16
# A stage's error starts with the first of these when its config is refused, and with the second
# when the element has raised an exception while processing packets.
BAD_CONFIG, RAISED = "invalid config: ", "raised "
# A buffer counts as overflowing if it will be this full within this time, at its present growth.
# Scaling out takes about half as long.
OVERFLOW_FILL, OVERFLOW_SECONDS = 0.95, 2.0
# How long a core holds a request for its next overload before it answers anyway.
OVERLOAD_WAIT_SECONDS = 10.0


class StageReport(Wire):
    """One chain's use of one element or port on this core."""

    # These count what the wire carries, so a large TCP frame counts as its segments.
    packets: int = 0
    bytes: int = 0
    frames: int = 0  # Here it counts once. An older core reports 0, and counts it once above.
    batches: int = 0
    sent: int = 0  # by a port, out of the chain
    # What would have arrived if the entry port had dropped nothing for overload.
    offered_packets: float = 0
    offered_bytes: float = 0
    cpu_seconds: float = 0
    queued: int = 0
    fill: float = 0  # of its fullest buffer, from 0 to 1
    drops: dict[str, int] = {}
    events: dict[str, int] = {}
    rule_hits: dict[str, int] = {}  # by the rule's name
    latencies: dict[int, int] = {}  # by bin, of generated packets that reached this sink
    io_mode: str | None = None  # how an interface port receives
    io_message: str | None = None  # why that is not the way that its plan asks for
    error: str | None = None
    warning: str | None = None


class ChainReport(Wire):
    """On every core, packets in + link in = packets out + link out + queued + drops."""

    epoch: int | None = None  # of the route that new packets take; None once the chain has left
    settled: bool = True  # no handover is under way
    held_seconds: float = 0  # how long the last handover held packets here
    settled_at: float = 0  # when that handover ended here, in seconds since 1970
    packets_in: int = 0
    packets_out: int = 0
    link_in: int = 0
    link_out: int = 0
    queued: int = 0
    exhausted: bool = False  # its capture has been read to the end
    hot: dict[int, float] = {}  # the busiest buckets, each with its fraction of recent traffic
    stages: dict[str, StageReport] = {}

    @property
    def drops(self) -> Counter[str]:
        return sum((Counter(stage.drops) for stage in self.stages.values()), Counter())


class Overload(Wire):
    """A core's prediction, from the last 40 ms or so, that a buffer will overflow."""

    # By chain and stage, the frames a second that arrive at the stages that have a queue.
    offered: dict[str, dict[str, float]] = {}


class CoreReport(Wire):
    version: Version = VERSION
    features: tuple[str, ...] = ()  # what it supports beyond version 1: see `features`
    core: str
    incarnation: str  # changes when the process restarts, and its counters with it
    uptime: float
    cpus: tuple[int, ...]
    cpu_seconds: float  # without the time spent on polling
    polling_seconds: float = 0
    scheduler_seconds: float = 0  # the part of that CPU time that the scheduler itself took
    idle_seconds: float = 0  # the time that it waited for work, asleep or polling
    capacity: float = 1  # the fraction of a CPU that it is throttled to
    plan: str | None = None  # the digest of the plan that it runs
    configs: tuple[str, ...] = ()
    pods: str | None = None  # the digest of its chains' attached pods
    links: dict[str, bool] = {}  # peer -> connected
    chains: dict[str, ChainReport] = {}
    kernels_compiled: int = 0  # at start, because the cache lacked them
    records_lost: int = 0
    overloads: int | None = None  # how many it has predicted; None from a core that predicts none
    overload: Overload | None = None  # the last one, while it is fresh
