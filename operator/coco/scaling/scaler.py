"""The paper's Individual Scaler: decides when to push aside, to scale out and to scale in."""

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
from coco.scaling.overload import SpareCores, relieve, relieve_by_push_aside
from coco.scaling.scale_in import reclaim, scale_in
from coco.scaling.thresholds import Thresholds

# A search that found nothing is not repeated sooner than this. A search for a scale-in also waits
# until the load of some core has fallen to this ratio.
_RETRY_SECONDS = 1.0
_RETRY_LOAD_RATIO = 0.97
# A core whose latest load has been above 100% for this long is scaled without waiting for the mean.
_SATURATED_SECONDS = 0.2


@dataclass(frozen=True)
class Policy:
    """The scaler's settings."""

    # scale-out is the traditional method: always a replica on a new core.
    name: Literal["coco", "scale-out"] = "coco"
    # This is the paper's timeout. It lets the backlog drain, so that a move is judged by its
    # result.
    cooldown_seconds: float = 5
    # Starting a core takes seconds, so a core is kept through lulls of a few minutes.
    quiet_seconds: float = 300
    # Use the profile even if a lower cost is observed, for profiles with a deliberate margin.
    trust_profiles: bool = False


@dataclass(frozen=True)
class ScalerInput:
    """The current placement of a namespace, and the limits on changing it."""

    placed: Mapping[str, Assignment]
    pools: Mapping[str, Pool]
    model: CostModel
    spare_cores: SpareCores
    surplus: int = 0  # cores that must be released so that reserved ones can start
    paused: Collection[str] = ()  # chains that are not to be scaled
    broken: Collection[str] = ()  # cores that must not be given more work


class ScalerResult(NamedTuple):
    shares: dict[str, Shares]  # of the chains that move
    pools: Mapping[str, Pool]
    decisions: list[Event]


class Scaler:
    """Makes one namespace's scaling decisions, and remembers cooldowns and peaks between them."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.allocation: Allocation | None = None  # the result of the last step
        self._stuck: dict[str, Event] = {}  # why each overloaded core cannot be relieved
        self._peaks = Peaks(policy.quiet_seconds)
        self._placed: Mapping[str, Assignment] = {}
        self._moved: dict[str, Shares] = {}  # the last step's changes to `_placed`
        self._last_traffic: dict[str, Traffic] = {}
        self._saturated_since: dict[str, float] = {}  # by core
        self._cooldown_until: dict[str, float] = {}  # by core
        # What could move in the last search for a scale-in, and the peak load of each core since.
        self._last_scale_in: tuple[object, dict[str, float]] = None, {}
        self._next_scale_in = 0.0

    @property
    def limited(self) -> dict[str, Problem]:
        """The chains that are overloaded and cannot be scaled, each with the reason."""
        stuck = self._stuck.values()
        return {chain: Problem(why.reason, why.message) for why in stuck for chain in why.chains}

    def next_cooldown_end(self, now: float) -> float:
        """Returns when the next core that can be relieved leaves its cooldown, for simulations."""
        ends = (end for core, end in self._cooldown_until.items() if core not in self._stuck)
        return min((end for end in ends if end > now), default=math.inf)

    def step(self, now: float, inputs: ScalerInput, demand: Demand) -> ScalerResult:
        """Makes one kind of change at most: it reclaims reserved CPU, scales up or scales in."""
        declared = self._declared_allocation(inputs)
        self._peaks.record(now, demand.steady)
        # A chain without a reading is assumed to carry its last load, and at least its reservation.
        self._last_traffic = {
            name: demand.steady.get(name)
            or self._last_traffic.get(name, reservation).max_with(reservation)
            for name, reservation in declared.traffic.items()
        }
        unknown = declared.traffic.keys() - demand.steady.keys()
        thresholds = Thresholds.of(inputs.model, {*inputs.paused, *unknown}, inputs.broken)
        decided: list[Event] = []
        allocation = first = declared.with_traffic(self._last_traffic, demand.learnt)
        if inputs.surplus or max(declared.loads.values(), default=0) > thresholds.high:
            allocation = reclaim(allocation, thresholds, inputs.surplus)
            if chains := events.changed(first, allocation):
                message = "Moved back to its reserved cores, since another chain reserved the CPU."
                decided.append(Event(SCALE_IN, message, tuple(chains)))
        self._stuck = {
            c: why for c, why in self._stuck.items() if allocation.loads.get(c, 0) > thresholds.low
        }
        if not decided:
            allocation = self._scale_up(now, allocation, inputs, demand, thresholds, decided)
        if not decided and demand.overloaded and self.policy.name == "coco":
            allocation = self._push_aside_early(now, allocation, demand, thresholds, decided)
        if not decided and now >= self._next_scale_in:
            allocation = self._scale_in(now, allocation, demand, thresholds, decided)
        self.allocation = allocation
        self._moved = (
            {c: allocation.shares(c) for c in events.changed(first, allocation)} if decided else {}
        )
        return ScalerResult(self._moved, allocation.pools, decided)

    def _declared_allocation(self, inputs: ScalerInput) -> Allocation:
        """Returns the placement at declared load, reusing the last step's if it still applies."""
        placed, before, last = inputs.placed, self._placed, self.allocation
        if last and last.topology.model is inputs.model and placed.keys() == before.keys():
            expected = (
                (new.chain, new.home, new.shares)
                == (old.chain, old.home, self._moved.get(n, old.shares))
                for n, new in placed.items()
                if (old := before[n]) is not new or n in self._moved
            )
            if all(expected) and inputs.pools.keys() <= last.pools.keys():
                self._placed = placed
                return last.reserved.on_cores(inputs.pools)
        for name, old in before.items():
            new = placed[name].chain if name in placed else None
            if new is not old.chain and (
                not new or new.placement_inputs != old.chain.placement_inputs
            ):
                self._peaks.forget(name)
                self._last_traffic.pop(name, None)
        self._placed, self._last_scale_in = placed, (None, {})
        return Allocation.at_declared_load(placed, inputs.pools, inputs.model)

    def _scale_up(
        self,
        now: float,
        allocation: Allocation,
        inputs: ScalerInput,
        demand: Demand,
        thresholds: Thresholds,
        decided: list[Event],
    ) -> Allocation:
        rising = allocation
        if demand.latest:
            latest = {n: demand.latest.get(n, t).max_with(t) for n, t in allocation.traffic.items()}
            rising = allocation.with_traffic(latest, demand.learnt)
        self._saturated_since = {
            c: self._saturated_since.get(c, now) for c, load in rising.loads.items() if load > 1
        }
        urgent = {
            c for c, since in self._saturated_since.items() if now - since >= _SATURATED_SECONDS
        }
        overloaded = [
            core
            for core, load in allocation.loads.items()
            if (load > thresholds.high or core in urgent or core in demand.congested)
            and now >= self._cooldown_until.get(core, now)
        ]
        if overloaded:
            # Scale for the latest load, since the mean lags behind a load that is rising.
            allocation = rising
        for core in sorted(overloaded, key=lambda core: -allocation.loads[core]):
            if allocation.loads[core] <= thresholds.high:
                continue
            new = {c: pool for c, pool in allocation.pools.items() if c not in inputs.pools}
            spare_cores = inputs.spare_cores.less(new)
            greedy = self.policy.name == "coco"
            result = relieve(
                allocation, core, core in demand.congested, thresholds, spare_cores, greedy
            )
            self._cooldown_until[core] = now + _RETRY_SECONDS
            # The first message is kept, or each reading would rewrite the status.
            before = self._stuck.pop(core, None)
            if stuck := result.stuck:
                self._stuck[core] = before if before and before.reason == stuck.reason else stuck
            if result.decision:
                decided.append(result.decision)
                self._start_cooldown(now, allocation, result.allocation)
            allocation = result.allocation
        return allocation

    def _push_aside_early(
        self,
        now: float,
        allocation: Allocation,
        demand: Demand,
        thresholds: Thresholds,
        decided: list[Event],
    ) -> Allocation:
        """Acts on the cores' own predictions. One may be of a mere burst, so it starts no core."""
        traffic = {n: demand.predicted.get(n, t).max_with(t) for n, t in allocation.traffic.items()}
        rising = allocation.with_traffic(traffic, demand.learnt)
        for core in sorted(demand.overloaded):
            resting = now < self._cooldown_until.get(core, now)
            if resting or rising.loads.get(core, 0) <= thresholds.high:
                continue
            result = relieve_by_push_aside(rising, core, thresholds)
            if result.decision:
                decided.append(result.decision)
                self._start_cooldown(now, rising, result.allocation)
                allocation = rising = result.allocation
        return allocation

    def _start_cooldown(self, now: float, before: Allocation, after: Allocation) -> None:
        """Starts a cooldown on the cores that changed, and a quiet period for their chains."""
        self._cooldown_until = {
            core: until for core, until in self._cooldown_until.items() if until > now
        }
        self._last_scale_in = None, {}
        for slot, owners in after.owners.items():
            if owners is before.owners[slot]:
                continue
            for core, _ in owners.items() ^ before.owners[slot].items():
                self._cooldown_until[core] = now + self.policy.cooldown_seconds
                self._peaks.forget(slot[0])

    def _scale_in(
        self,
        now: float,
        allocation: Allocation,
        demand: Demand,
        thresholds: Thresholds,
        decided: list[Event],
    ) -> Allocation:
        """Scales in the chains that have had a whole quiet period, as far as their peaks allow."""
        self._next_scale_in = now + min(_RETRY_SECONDS, self.policy.quiet_seconds / 4)
        displaced = (
            chain for chain in allocation.displaced_chains() if chain not in thresholds.frozen
        )
        if not (quiet := {chain for chain in displaced if self._peaks.covers(now, chain)}):
            return allocation
        peaks = {
            name: self._peaks.peak(name) or known for name, known in allocation.traffic.items()
        }
        at_peak = allocation.with_traffic(peaks, demand.learnt)
        movable, tried = self._last_scale_in
        loads = at_peak.loads
        if movable == (quiet, thresholds.broken) and all(
            loads.get(c, 0) >= _RETRY_LOAD_RATIO * tried[c] for c in tried
        ):
            self._last_scale_in = (
                movable,
                {core: max(load, loads.get(core, 0)) for core, load in tried.items()},
            )
            return allocation
        after = scale_in(at_peak, replace(thresholds, frozen=peaks.keys() - quiet))
        self._last_scale_in = (
            (quiet, thresholds.broken),
            {core: after.loads[core] for core in after.cores()},
        )
        if after is at_peak:
            return allocation
        message = events.merged(at_peak, after, self.policy.quiet_seconds)
        decided.append(Event(SCALE_IN, message, tuple(events.changed(at_peak, after))))
        return after
