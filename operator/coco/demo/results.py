"""What a trial records, and the figures that are worked out from that."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from coco.scaling.events import Event
from coco_elements.protocol.report import BINS_PER_OCTAVE

# The backlog is gone when the queues hold at most this many packets more than before the step.
_BACKLOG_PACKETS = 512


class Sample(NamedTuple):
    """The chain's counters at one moment. They count from the start of the trial."""

    seconds: float  # since 1970 while the trial runs, and since the step in its result
    sent: int
    queued: int
    latencies: Counter[int]  # only of the packets that arrived since the previous sample
    packets: Mapping[str, int]  # by stage, over all cores
    cpu_seconds: Mapping[str, float]  # likewise
    core_seconds: Mapping[str, float]  # all the CPU time of each core, with that for its links
    moved: bool  # the scaler has decided on a move, and every move is complete


class Trial(NamedTuple):
    """The result of one step in load under one policy. Times are seconds since the step."""

    samples: list[Sample]
    decisions: list[tuple[float, Event]]
    cores: int
    packets: int
    lost: int
    reordered: int
    base_pps: float  # the rate just before the step
    slowdown: float  # how much longer a packet took the analyzer at the step than in calibration
    rerouted: float | None = None  # when all cores had taken the route of the first move

    def latency(self, start: float, end: float) -> float | None:
        """The median, in microseconds, of the packets that arrived between these times."""
        found = (sample.latencies for sample in self.samples if start < sample.seconds <= end)
        return median(sum(found, Counter()))

    @property
    def pps_after(self) -> float:
        """The mean rate that was sent from the step to the end."""
        first, last = last_sample_by(self.samples, 0), self.samples[-1]
        return (last.sent - first.sent) / (last.seconds - first.seconds)

    @property
    def relief(self) -> float | None:
        """Seconds from the step until a move was complete and the backlog was gone."""
        usual = max((s.queued for s in self.samples if -1 < s.seconds <= 0), default=0)
        relieved = (s for s in self.samples if s.moved and s.queued <= _BACKLOG_PACKETS + usual)
        return next((sample.seconds for sample in relieved), None)


def last_sample_by(samples: list[Sample], seconds: float) -> Sample:
    """The last sample that is no later than this time, or the first if all are later."""
    return next((sample for sample in reversed(samples) if sample.seconds <= seconds), samples[0])


def seconds_per_packet(old: Sample, new: Sample, stage: str) -> float:
    """The CPU time that a packet took this stage between two samples."""
    packets = new.packets[stage] - old.packets[stage]
    return (new.cpu_seconds[stage] - old.cpu_seconds[stage]) / max(1, packets)


def median(latencies: Counter[int]) -> float | None:
    """The median of a report's latency histogram, in microseconds."""
    below, half = 0, latencies.total() / 2
    for number, count in sorted(latencies.items()):
        if below + count >= half:
            return float(2 ** ((number + (half - below) / count) / BINS_PER_OCTAVE))
        below += count
    return None
