"""The step that follows the load: it moves and replicates stages, and sets CPU limits and sizes."""

import logging
import math
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from coco.api.status import Problem
from coco.control.decide import scaler_adapter
from coco.control.layout import Layout
from coco.control.settings import Settings
from coco.control.steps import Observation
from coco.control.timers import Timers
from coco.manifests.resolve import PAUSE, Chain
from coco.scaling import cpu_limits
from coco.scaling.events import CALLED_OFF, Event
from coco.scaling.load import demand, learnt_costs
from coco.scaling.load.profile_drift import ProfileDrift
from coco.scaling.model.allocation import Allocation
from coco.scaling.pod_size import PodSize, PodSizer
from coco.scaling.scaler import Scaler
from coco_elements.protocol.plan import PcapPlan

log = logging.getLogger(__name__)
_LIMIT_SECONDS = 1.0
# Long enough for a cluster autoscaler to see the pending pod, and then to add its node.
_GIVE_UP_SECONDS, _TRY_AGAIN_SECONDS = 30.0, 60.0
_SHRINK_SECONDS = 30.0
_PAUSED = Problem("Paused", f"the annotation {PAUSE} stops scaling")


class Scaled(NamedTuple):
    layout: Layout
    events: list[Event]
    cpu_limits: cpu_limits.Limits
    pod_sizes: dict[str, PodSize]
    warnings: dict[str, dict[str, Problem]]  # by chain and condition type
    has_traffic: bool


class _Exclusion(NamedTuple):
    """Keeps one version of a chain from the scaler, because it triggers a bug there."""

    chain: Chain
    until: float
    problem: Problem


class Autoscaler:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._scaler = Scaler(settings.policy)
        self._sizer = PodSizer(min(_SHRINK_SECONDS, settings.policy.quiet_seconds))
        self._drift = ProfileDrift()
        self._learnt: dict[str, float] = {}
        self._limits: cpu_limits.Limits = {}
        self._limited_at = -_LIMIT_SECONDS
        self._failing: Timers[str] = Timers()
        self._shortage: tuple[float, Problem] | None = None  # until when no core is asked for
        self._excluded: dict[str, _Exclusion] = {}

    def step(self, layout: Layout, observation: Observation) -> Scaled:
        """A chain on which the scaler raises stays where it is, and the others are still scaled."""
        layout, called_off = self._call_off(layout, observation)
        self._excluded = {
            name: exclusion
            for name, exclusion in self._excluded.items()
            if name in layout.chains
            and layout.chains[name].wanted.chain == exclusion.chain
            and observation.now < exclusion.until
        }
        try:
            scaled = self._scale(layout, observation, self._excluded)
        except Exception as bug:
            log.exception("a chain cannot be scaled")
            self._excluded |= self._chains_to_blame(layout, observation, bug)
            self._scaler = Scaler(self._settings.policy)
            scaled = self._scale(layout, observation, self._excluded)
        return scaled._replace(events=called_off + scaled.events)

    def _call_off(self, layout: Layout, observation: Observation) -> tuple[Layout, list[Event]]:
        """Takes back the moves to a core that does not start, and asks for none for a while."""
        now, problems = observation.now, observation.core_problems
        self._failing.run_only(problems, now)
        after = scaler_adapter.call_off(layout, problems, self._failing.over(_GIVE_UP_SECONDS, now))
        if after is layout:
            return layout, []
        core = min(problems, key=lambda core: core in after.pools)
        why = Problem("CoreUnavailable", f"core {core} {problems[core].message}")
        self._shortage = now + _TRY_AGAIN_SECONDS, why
        chains = tuple(n for n, entry in layout.chains.items() if after.chains[n] is not entry)
        return after, [Event(CALLED_OFF, f"Stays where it runs, since {why.message}", chains)]

    def _scale(self, layout: Layout, observation: Observation, excluded: Collection[str]) -> Scaled:
        now = observation.now
        chains = {name: entry for name, entry in layout.chains.items() if name not in excluded}
        included = layout.model_copy(update={"chains": chains})
        load = self._demand(included, observation)
        # The load of an excluded chain is not known, so nothing may move to its cores.
        closed = set(observation.core_problems).union(*(layout.chains[n].cores for n in excluded))
        shortage = self._shortage[1] if self._shortage and now < self._shortage[0] else None
        given = scaler_adapter.scaler_input(
            included, observation.budget, _paused(layout, observation), closed, shortage
        )
        result = self._scaler.step(now, given, load)
        allocation = self._scaler.allocation
        assert allocation
        if result.shares or now - self._limited_at >= _LIMIT_SECONDS:
            self._limits, self._limited_at = cpu_limits.update(self._limits, allocation), now
        layout = scaler_adapter.apply(layout, result)
        return Scaled(
            layout=layout,
            events=result.decisions,
            cpu_limits=self._limits,
            pod_sizes=self._pod_sizes(layout, allocation, observation),
            warnings=self._warnings(layout, observation),
            has_traffic=any(step.mpps for chain in load.steady.values() for step in chain.steps),
        )

    def _demand(self, layout: Layout, observation: Observation) -> demand.Demand:
        """The traffic of the chains that run as they are reserved, and what it really costs."""
        running = {
            name: (entry.wanted.chain, entry.running_cores)
            for name, entry in layout.chains.items()
            if entry.live
            and entry.live.placed.chain.placement_inputs == entry.wanted.chain.placement_inputs
        }
        chains = {name: chain for name, (chain, _) in running.items()}
        readings, trust = observation.readings, self._settings.policy.trust_profiles
        links = self._scaler.allocation.links() if self._scaler.allocation else {}
        self._learnt = learnt_costs.learn(self._learnt, readings, chains, links)
        self._drift.step(observation.now, readings, chains)
        costs = learnt_costs.corrections(self._learnt, readings, chains, links, trust)
        return demand.estimate(running, readings, observation.reports, costs)

    def _pod_sizes(
        self, layout: Layout, allocation: Allocation, observation: Observation
    ) -> dict[str, PodSize]:
        shared = (core for core, pool in layout.pools.items() if pool.cpu_policy == "Shared")
        reserved = {core: allocation.reserved.loads.get(core, 0) for core in shared}
        used = {
            core: max(reading.steady.cpu, allocation.loads.get(core, 0))
            for core, reading in observation.readings.items()
        }
        self._sizer.step(observation.now, reserved, used)
        return self._sizer.sizes

    def _warnings(self, layout: Layout, observation: Observation) -> dict[str, dict[str, Problem]]:
        warnings: dict[str, dict[str, Problem]] = defaultdict(dict)
        limited = self._scaler.limited | {n: e.problem for n, e in self._excluded.items()}
        for name in layout.chains:
            if why := _PAUSED if observation.requests[name].paused else limited.get(name):
                warnings[name]["Scalable"] = why
            if why := self._drift.problems.get(name):
                warnings[name]["Profiled"] = why
        return warnings

    def _chains_to_blame(
        self, layout: Layout, observation: Observation, bug: Exception
    ) -> dict[str, _Exclusion]:
        """Tries each chain alone. If none fails that way, all of them rest for a minute."""
        suspects = [name for name in layout.chains if name not in self._excluded]
        failing = []
        for name in suspects:
            try:
                alone = layout.with_chains({name: layout.chains[name]})
                Autoscaler(self._settings)._scale(alone, observation, ())
            except Exception:
                failing.append(name)
        until = math.inf if failing else observation.now + _TRY_AGAIN_SECONDS
        why = Problem.from_bug("ScalingFailed", bug)
        return {
            n: _Exclusion(layout.chains[n].wanted.chain, until, why) for n in failing or suspects
        }


def _paused(layout: Layout, observation: Observation) -> set[str]:
    # A capture is read as fast as the chain takes it, which is no overload.
    reading_files = {
        name
        for name, entry in layout.chains.items()
        if isinstance(entry.wanted.chain.steps[0].work, PcapPlan)
    }
    return reading_files | {name for name, r in observation.requests.items() if r.paused}
