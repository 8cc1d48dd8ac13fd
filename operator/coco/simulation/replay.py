"""Replays a load series against the real placer and scaler, in virtual time.

Only the cores are modelled. One that needs more than all of itself loses the excess, evenly from
all its flows, and has no buffer to tide it over. A new one takes `START_SECONDS`.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from coco.control.decide import scaler_adapter
from coco.control.decide.admission import admit
from coco.control.layout import Layout
from coco.control.settings import Settings
from coco.manifests.resolve import Request
from coco.placement.cost_model import NoRoom
from coco.scaling.load.demand import Demand
from coco.scaling.model.allocation import Allocation
from coco.scaling.model.topology import Traffic
from coco.scaling.scaler import Scaler
from coco.scaling.thresholds import Thresholds

START_SECONDS = 5.0
# The scaler is asked when the load has changed by this much, and when a core passes its threshold.
_GRAIN = 0.04


class Point(NamedTuple):
    seconds: float
    mbps: float


@dataclass
class Result:
    core_seconds: float = 0
    most_cores: int = 0
    offered: float = 0  # MB
    lost: float = 0
    decisions: Counter[str] = field(default_factory=Counter)


def _traffic(layout: Layout, mbps: float) -> dict[str, Traffic]:
    chains = ((name, entry.wanted.chain) for name, entry in layout.chains.items())
    return {n: Traffic([c.load.times(mbps / c.load.mbps)] * len(c.steps)) for n, c in chains}


def _lost(allocation: Allocation) -> float:
    """In MB/s. A chain loses what its worst step does."""
    shed = {core: 1 - 1 / load for core, load in allocation.loads.items() if load > 1}
    worst: dict[str, float] = {}
    for slot, owners in allocation.owners.items() if shed else ():
        fraction = sum(
            allocation.fraction(slot, core) * shed[core] for core in owners if core in shed
        )
        worst[slot[0]] = max(fraction, worst.get(slot[0], 0))
    return sum(
        fraction * allocation.traffic[chain].steps[0].mbps for chain, fraction in worst.items()
    )


class _Replay:
    def __init__(
        self, layout: Layout, budget: int | None, paused: set[str], settings: Settings
    ) -> None:
        self.result = Result()
        self._layout, self._budget, self._settings = layout, budget, settings
        self._scaler = Scaler(settings.policy)
        self._paused = paused
        self._situation = scaler_adapter.scaler_input(layout, budget, paused)
        self._high = Thresholds.of(layout.model).high
        self._least_change = _GRAIN * min(e.wanted.chain.load.mbps for e in layout.chains.values())
        self._running = Allocation.at_declared_load(
            self._situation.placed, layout.pools, layout.model
        )
        self._started_at = -math.inf  # when the last new core is up
        self._steady_since = 0.0

    def follow(self, start: Point, end: Point) -> None:
        slope = (end.mbps - start.mbps) / (end.seconds - start.seconds)
        now = self._steady_since = start.seconds
        while now < end.seconds:
            mbps = max(0, start.mbps + slope * (now - start.seconds))
            busiest = self._tick(now, mbps)
            pause = max(self._settings.poll_seconds, self._pause(now, mbps, slope, busiest))
            later = min(end.seconds, max(now + pause, math.nextafter(now, math.inf)))
            self._account(later - now, mbps + slope * (later - now) / 2, mbps)
            now = later

    def _tick(self, now: float, mbps: float) -> float:
        """Returns the load of the busiest core that is not yet overloaded."""
        traffic = _traffic(self._layout, mbps)
        outcome = self._scaler.step(now, self._situation, Demand(traffic))
        if outcome.shares:
            if len(outcome.pools) > len(self._layout.pools):
                self._started_at = now + START_SECONDS
            self._layout = scaler_adapter.apply(self._layout, outcome)
            self._situation = scaler_adapter.scaler_input(self._layout, self._budget, self._paused)
            self.result.decisions.update(decision.reason for decision in outcome.decisions)
            self._steady_since = now
        allocation = self._scaler.allocation
        assert allocation
        if now < self._started_at:
            allocation = self._running.with_traffic(traffic, {})
        elif allocation.traffic != traffic:  # A scale-in goes by the peak.
            allocation = allocation.with_traffic(traffic, {})
        self._running = allocation
        return max((load for load in allocation.loads.values() if load <= self._high), default=0)

    def _pause(self, now: float, mbps: float, slope: float, busiest: float) -> float:
        policy = self._settings.policy
        pauses = [max(_GRAIN * mbps, self._least_change) / abs(slope) if slope else math.inf]
        if slope > 0 and busiest > 0 and mbps > 0:
            pauses.append(mbps * (self._high / busiest - 1) / slope + self._settings.poll_seconds)
        if now < self._started_at:
            pauses.append(self._started_at - now)
        elif max(self._running.loads.values()) > self._high:
            # Either it waits out a cooldown, or nothing can be done until the load changes.
            pauses.append(self._scaler.next_cooldown_end(now) - now)
        if not slope and now - self._steady_since < 2 * policy.quiet_seconds:
            pauses.append(policy.quiet_seconds / 16)
        return min(pauses)

    def _account(self, seconds: float, mean: float, first: float) -> None:
        result, allocation = self.result, self._running
        cores = len(self._layout.pools)
        result.core_seconds += cores * seconds
        result.most_cores = max(result.most_cores, cores)
        result.offered += mean * len(self._layout.chains) * seconds
        if not first or max(allocation.loads.values()) * max(1, mean / first) > 1:
            result.lost += (
                _lost(allocation.with_traffic(_traffic(self._layout, mean), {})) * seconds
            )


def simulate(
    requests: Mapping[str, Request], series: Sequence[Point], budget: int | None, settings: Settings
) -> Result:
    """Every chain of the namespace gets the series. Raises NoRoom."""
    layout, refused = admit(Layout(), requests, budget, settings)
    for name, problem in refused.items():
        raise NoRoom(f"chain {name}: {problem.message}")
    paused = {name for name, request in requests.items() if request.paused}
    replay, origin = _Replay(layout, budget, paused, settings), series[0].seconds
    for start, end in pairwise(Point(seconds - origin, mbps) for seconds, mbps in series):
        if end.seconds > start.seconds:
            replay.follow(start, end)
    return replay.result
