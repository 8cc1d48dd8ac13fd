"""The Individual Scaler: when to push aside, when to scale out, and when to scale in."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from coco.api.status import Problem
from coco.manifests.resolve import Pool
from coco.placement.assignment import Assignment, Shares
from coco.placement.cost_model import CostModel
from coco.scaling import events
from coco.scaling.events import SCALE_IN, Event
from coco.scaling.load.demand import Demand
from coco.scaling.load.peaks import Peaks
from coco.scaling.model.allocation import Allocation
from coco.scaling.model.topology import Traffic
from coco.scaling.overload import SpareCores, relieve
from coco.scaling.scale_in import reclaim, scale_in
from coco.scaling.thresholds import Thresholds

# A search that found nothing is not repeated sooner, or before some load has fallen this far.
_RETRY_SECONDS = 1.0
_FALLEN = 0.97
# A core that needs more than all of itself for so long is not left to the mean to find.
_FULL_SECONDS = 0.2


@dataclass(frozen=True)
class Policy:
    # scale-out is the traditional method: always a replica on a new core.
    name: Literal["coco", "scale-out"] = "coco"
    # The paper's timeout. It lets the backlog drain, so that a move is judged by its result.
    cooldown_seconds: float = 5
    # A core takes seconds to come back, so it is kept through lulls of minutes.
    quiet_seconds: float = 300
    # Scale by the profile also where less is observed, for profiles that hold a margin on purpose.
    trust_profiles: bool = False


@dataclass(frozen=True)
class ScalerInput:
    placed: Mapping[str, Assignment]
    pools: Mapping[str, Pool]
    model: CostModel
    supply: SpareCores
    surplus: int = 0  # cores that must go, for reserved ones to start
    paused: Collection[str] = ()
    broken: Collection[str] = ()  # cores


class ScalerResult(NamedTuple):
    shares: dict[str, Shares]  # of the chains that move
    pools: Mapping[str, Pool]
    decisions: list[Event]


class Scaler:
    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.allocation: Allocation | None = None  # where the last step ended, under its traffic
        self._stuck: dict[str, Event] = {}  # by core
        self._peaks = Peaks(policy.quiet_seconds)
        self._placed: Mapping[str, Assignment] = {}
        self._moved: dict[str, Shares] = {}  # what the last step made of that
        self._known: dict[str, Traffic] = {}
        self._full: dict[str, float] = {}  # since when
        self._resting: dict[str, float] = {}  # until when a core is not relieved again
        # What could move, and the peaks of the cores, when last nothing would merge.
        self._tried: tuple[object, dict[str, float]] = None, {}
        self._next_scale_in = 0.0

    @property
    def limited(self) -> dict[str, Problem]:
        """The chains that are overloaded and cannot be helped."""
        stuck = self._stuck.values()
        return {chain: Problem(why.reason, why.message) for why in stuck for chain in why.chains}

    def next_cooldown_end(self, now: float) -> float:
        """When the next cooldown ends of a core that can be helped, for those who skip time."""
        ends = (end for core, end in self._resting.items() if core not in self._stuck)
        return min((end for end in ends if end > now), default=math.inf)

    def step(self, now: float, situation: ScalerInput, demand: Demand) -> ScalerResult:
        rest = self._at_rest(situation)
        self._peaks.note(now, demand.steady)
        # A chain that cannot be read is taken to carry what it last did, or its reservation.
        self._known = {
            name: demand.steady.get(name) or self._known.get(name, declared).or_more(declared)
            for name, declared in rest.traffic.items()
        }
        unknown = rest.traffic.keys() - demand.steady.keys()
        thresholds = Thresholds.of(situation.model, {*situation.paused, *unknown}, situation.broken)
        made: list[Event] = []
        allocation = first = rest.with_traffic(self._known, demand.learnt)
        if situation.surplus or max(rest.loads.values(), default=0) > thresholds.high:
            allocation = reclaim(allocation, thresholds, situation.surplus)
            if chains := events.changed(first, allocation):
                message = "Went back to its reserved cores, since another chain reserves the rest."
                made.append(Event(SCALE_IN, message, tuple(chains)))
        self._stuck = {
            c: why for c, why in self._stuck.items() if allocation.loads.get(c, 0) > thresholds.low
        }
        if not made:
            allocation = self._scale_up(now, allocation, situation, demand, thresholds, made)
        if not made and now >= self._next_scale_in:
            allocation = self._scale_in(now, allocation, demand, thresholds, made)
        self.allocation = allocation
        self._moved = (
            {c: allocation.shares(c) for c in events.changed(first, allocation)} if made else {}
        )
        return ScalerResult(self._moved, allocation.pools, made)

    def _at_rest(self, situation: ScalerInput) -> Allocation:
        placed, before, last = situation.placed, self._placed, self.allocation
        if last and last.topology.model is situation.model and placed.keys() == before.keys():
            expected = (
                (new.chain, new.home, new.shares)
                == (old.chain, old.home, self._moved.get(n, old.shares))
                for n, new in placed.items()
                if (old := before[n]) is not new or n in self._moved
            )
            if all(expected) and situation.pools.keys() <= last.pools.keys():
                self._placed = placed
                return last.reserved.on_cores(situation.pools)
        for name, old in before.items():
            new = placed[name].chain if name in placed else None
            if new is not old.chain and (
                not new or new.placement_inputs != old.chain.placement_inputs
            ):
                self._peaks.forget(name)
                self._known.pop(name, None)
        self._placed, self._tried = placed, (None, {})
        return Allocation.at_declared_load(placed, situation.pools, situation.model)

    def _scale_up(
        self,
        now: float,
        allocation: Allocation,
        situation: ScalerInput,
        demand: Demand,
        thresholds: Thresholds,
        made: list[Event],
    ) -> Allocation:
        rising = allocation
        if demand.latest:
            latest = {n: demand.latest.get(n, t).or_more(t) for n, t in allocation.traffic.items()}
            rising = allocation.with_traffic(latest, demand.learnt)
        self._full = {c: self._full.get(c, now) for c, load in rising.loads.items() if load > 1}
        urgent = {c for c, since in self._full.items() if now - since >= _FULL_SECONDS}
        suspects = [
            core
            for core, load in allocation.loads.items()
            if (load > thresholds.high or core in urgent or core in demand.congested)
            and now >= self._resting.get(core, now)
        ]
        if suspects:
            allocation = (
                rising  # A load that is still rising is met where it is, and not at its mean.
            )
        for core in sorted(suspects, key=lambda core: -allocation.loads[core]):
            if allocation.loads[core] <= thresholds.high:
                continue
            new = {c: pool for c, pool in allocation.pools.items() if c not in situation.pools}
            supply = situation.supply.less(new)
            greedy = self.policy.name == "coco"
            relief = relieve(allocation, core, core in demand.congested, thresholds, supply, greedy)
            self._resting[core] = now + _RETRY_SECONDS
            # The first wording stays, so that the status is not rewritten with every reading.
            before = self._stuck.pop(core, None)
            if stuck := relief.stuck:
                self._stuck[core] = before if before and before.reason == stuck.reason else stuck
            if relief.decision:
                made.append(relief.decision)
                self._rest_after(now, allocation, relief.allocation)
            allocation = relief.allocation
        return allocation

    def _rest_after(self, now: float, before: Allocation, after: Allocation) -> None:
        self._resting = {core: until for core, until in self._resting.items() if until > now}
        self._tried = None, {}
        for slot, owners in after.owners.items():
            if owners is before.owners[slot]:
                continue
            for core, _ in owners.items() ^ before.owners[slot].items():
                self._resting[core] = now + self.policy.cooldown_seconds
                self._peaks.forget(slot[0])

    def _scale_in(
        self,
        now: float,
        allocation: Allocation,
        demand: Demand,
        thresholds: Thresholds,
        made: list[Event],
    ) -> Allocation:
        self._next_scale_in = now + min(_RETRY_SECONDS, self.policy.quiet_seconds / 4)
        away = (chain for chain in allocation.displaced_chains() if chain not in thresholds.frozen)
        if not (quiet := {chain for chain in away if self._peaks.covers(now, chain)}):
            return allocation
        peaks = {
            name: self._peaks.peak(name) or known for name, known in allocation.traffic.items()
        }
        at_peak = allocation.with_traffic(peaks, demand.learnt)
        free, tried = self._tried
        loads = at_peak.loads
        if free == (quiet, thresholds.broken) and all(
            loads.get(c, 0) >= _FALLEN * tried[c] for c in tried
        ):
            self._tried = (
                free,
                {core: max(load, loads.get(core, 0)) for core, load in tried.items()},
            )
            return allocation
        after = scale_in(at_peak, replace(thresholds, frozen=peaks.keys() - quiet))
        self._tried = (
            (quiet, thresholds.broken),
            {core: after.loads[core] for core in after.cores()},
        )
        if after is at_peak:
            return allocation
        message = events.merged(at_peak, after, self.policy.quiet_seconds)
        made.append(Event(SCALE_IN, message, tuple(events.changed(at_peak, after))))
        return after
