"""Works out, from a running trial's counters, the rate that would just fill the second core.

A shared machine's speed can halve or double within seconds, which is more than the range of loads
in which push-aside matters. So a trial's load is a fraction of this rate, which is measured again
and again. It depends only on the CPU time that packets take, never on queues or on decisions.
"""

from collections.abc import Mapping
from typing import NamedTuple

from coco.api.profile import Cost
from coco.demo.chain import FIRST, ON_SECOND, SECOND, STAGES, Profiles
from coco.demo.results import Sample, last_sample_by, seconds_per_packet

_WINDOW_SECONDS = 1.0


class Calibration(NamedTuple):
    """The CPU time of one packet, in seconds."""

    by_stage: Mapping[str, float]  # in each stage but the sender
    second_core: float  # on the second core, in its stages and its link
    link: float  # at one end of a link

    @property
    def stages(self) -> float:
        """In the stages that start on the second core, wherever they run now."""
        return sum(self.by_stage[stage] for stage in ON_SECOND)


def has_traffic(old: Sample, new: Sample) -> bool:
    """Whether every stage has handled packets between two samples."""
    return all(new.packets[stage] > old.packets[stage] for stage in STAGES)


def _between(old: Sample, new: Sample) -> Calibration:
    def whole(core: str, stage: str) -> float:
        seconds = new.core_seconds[core] - old.core_seconds[core]
        return seconds / (new.packets[stage] - old.packets[stage])

    by_stage = {stage: seconds_per_packet(old, new, stage) for stage in STAGES}
    return Calibration(
        by_stage=by_stage,
        second_core=whole(SECOND, "analyzer"),
        # What the first core spends outside the classifier is for its two links.
        link=(whole(FIRST, "classifier") - by_stage["classifier"]) / 2,
    )


def calibrate(samples: list[Sample]) -> Calibration:
    """Measures over the last second, or over longer if no packet got through in that time."""
    new = samples[-1]
    start = last_sample_by(samples, new.seconds - _WINDOW_SECONDS).seconds
    earlier = (old for old in reversed(samples) if old.seconds <= start and has_traffic(old, new))
    return _between(next(earlier), new)


def _slowdown(warm: Calibration, latest: Calibration) -> float:
    """The logger shows the machine's speed, since the size of a batch hardly changes its cost."""
    return latest.by_stage["logger"] / warm.by_stage["logger"]


def full_rate(capacity: float, warm: Calibration, latest: Calibration) -> float:
    """The packets a second that would now fill the second core, if it still had all its stages.

    `warm` was measured with that core working on full batches, as it does when it is overloaded.
    """
    return capacity / warm.second_core / _slowdown(warm, latest)


def profiles(warm: Calibration, latest: Calibration, pps: float) -> Profiles:
    """The costs by which `full_rate` fills the second core, for a chain that reserves `pps`."""
    slowdown = _slowdown(warm, latest)
    # As the scaler does, this charges the stages for their core's work outside stages and links.
    overhead = max(1, (warm.second_core - warm.link) / warm.stages)

    def cost(seconds: float) -> Cost:
        return Cost.model_validate({"perMpps": seconds * slowdown * 1e6})

    stages = {s: cost(t * overhead if s in ON_SECOND else t) for s, t in warm.by_stage.items()}
    return Profiles(stages, cost(warm.link), pps)
