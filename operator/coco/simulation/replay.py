"""Replays a load series against the real placer and scaler, in virtual time.

Only the cores are modelled. An overloaded core has no buffer, and drops the excess evenly from all
its flows. A new core takes `START_SECONDS` to start.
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
# The scaler runs when the load has changed by this fraction, or a core passes its threshold.
_LOAD_STEP = 0.04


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
    """Returns the MB/s that are lost. Each chain loses as much as its worst step does."""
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
        self._inputs = scaler_adapter.scaler_input(layout, budget, paused)
        self._high = Thresholds.of(layout.model).high
        smallest = min(entry.wanted.chain.load.mbps for entry in layout.chains.values())
        self._least_change = _LOAD_STEP * smallest
        self._running = Allocation.at_declared_load(self._inputs.placed, layout.pools, layout.model)
        self._started_at = -math.inf  # when the last new core is up
        self._steady_since = 0.0

    def follow(self, start: Point, end: Point) -> None:
        """Advances from one point of the series to the next, interpolating the load linearly."""
        slope = (end.mbps - start.mbps) / (end.seconds - start.seconds)
        now = self._steady_since = start.seconds
        while now < end.seconds:
            mbps = max(0, start.mbps + slope * (now - start.seconds))
            busiest = self._tick(now, mbps)
            pause = max(
                self._settings.poll_seconds, self._seconds_to_next_tick(now, mbps, slope, busiest)
            )
            later = min(end.seconds, max(now + pause, math.nextafter(now, math.inf)))
            self._account(later - now, mbps + slope * (later - now) / 2, mbps)
            now = later

    def _tick(self, now: float, mbps: float) -> float:
        """Runs the scaler once, and returns the load of the busiest core that is not overloaded."""
        traffic = _traffic(self._layout, mbps)
        outcome = self._scaler.step(now, self._inputs, Demand(traffic))
        if outcome.shares:
            if len(outcome.pools) > len(self._layout.pools):
                self._started_at = now + START_SECONDS
            self._layout = scaler_adapter.apply(self._layout, outcome)
            self._inputs = scaler_adapter.scaler_input(self._layout, self._budget, self._paused)
            self.result.decisions.update(decision.reason for decision in outcome.decisions)
            self._steady_since = now
        allocation = self._scaler.allocation
        assert allocation
        if now < self._started_at:
            allocation = self._running.with_traffic(traffic, {})
        elif allocation.traffic != traffic:  # After a scale-in it holds the peak traffic.
            allocation = allocation.with_traffic(traffic, {})
        self._running = allocation
        return max((load for load in allocation.loads.values() if load <= self._high), default=0)

    def _seconds_to_next_tick(self, now: float, mbps: float, slope: float, busiest: float) -> float:
        """Returns how far time can be skipped before the scaler could decide differently."""
        policy = self._settings.policy
        pauses = [max(_LOAD_STEP * mbps, self._least_change) / abs(slope) if slope else math.inf]
        if slope > 0 and busiest > 0 and mbps > 0:
            pauses.append(mbps * (self._high / busiest - 1) / slope + self._settings.poll_seconds)
        if now < self._started_at:
            pauses.append(self._started_at - now)
        elif max(self._running.loads.values()) > self._high:
            # The core is in a cooldown, or else nothing can be done until the load changes.
            pauses.append(self._scaler.next_cooldown_end(now) - now)
        if not slope and now - self._steady_since < 2 * policy.quiet_seconds:
            pauses.append(policy.quiet_seconds / 16)
        return min(pauses)

    def _account(self, seconds: float, mean: float, first: float) -> None:
        """Adds an interval to the result, given the load on average and at its start."""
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
    """Applies the series to every chain of one namespace. Raises NoRoom if they do not fit."""
    layout, refused = admit(Layout(), requests, budget, settings)
    for name, problem in refused.items():
        raise NoRoom(f"chain {name}: {problem.message}")
    paused = {name for name, request in requests.items() if request.paused}
    replay, origin = _Replay(layout, budget, paused, settings), series[0].seconds
    for start, end in pairwise(Point(seconds - origin, mbps) for seconds, mbps in series):
        if end.seconds > start.seconds:
            replay.follow(start, end)
    return replay.result
