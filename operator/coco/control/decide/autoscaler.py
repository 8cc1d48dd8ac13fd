"""The loop's part that follows the load: readings in; moves, CPU limits and pod sizes out."""

from collections import defaultdict
from collections.abc import Mapping

from coco.api.status import Problem
from coco.control.backend import Observation
from coco.control.decide import scaler_adapter
from coco.control.layout import Layout
from coco.control.observe.load_meter import LoadMeter
from coco.control.settings import Settings
from coco.manifests.resolve import PAUSE
from coco.scaling import cpu_limits
from coco.scaling.events import CALLED_OFF, Event
from coco.scaling.load import demand, learnt_costs
from coco.scaling.load.profile_drift import ProfileDrift
from coco.scaling.load.readings import Reading
from coco.scaling.pod_size import PodSizer
from coco.scaling.scaler import Scaler
from coco_elements.protocol.plan import PcapPlan
from coco_elements.protocol.report import CoreReport

_LIMIT_SECONDS = 1.0
# Long enough for a cluster autoscaler to see the pending pod, and then to add its node.
_GIVE_UP_SECONDS, _TRY_AGAIN_SECONDS = 30.0, 60.0
_SHRINK_SECONDS = 30.0
_PAUSED = Problem("Paused", f"the annotation {PAUSE} stops scaling")


class Elasticity:
    def __init__(self, settings: Settings) -> None:
        self.limits: cpu_limits.Limits = {}
        self.sizer = PodSizer(min(_SHRINK_SECONDS, settings.policy.quiet_seconds))
        self.decisions: list[Event] = []  # that have yet to be recorded
        self.flowing = False  # some packets were seen lately
        self._meter = LoadMeter(settings.prometheus_url)
        self._scaler = Scaler(settings.policy)
        self._departures = ProfileDrift()
        self._learnt: dict[str, float] = {}
        self._limited_at = -_LIMIT_SECONDS
        self._failing_since: dict[str, float] = {}
        self._shortage: tuple[float, Problem] | None = None  # until when no core is asked for

    def step(
        self,
        now: float,
        layout: Layout,
        seen: Observation,
        reports: Mapping[str, CoreReport],
        problems: Mapping[str, Problem],
    ) -> Layout:
        """`problems` are those of cores."""
        layout = self._call_off(now, layout, problems)
        readings = self._meter.read(reports)
        asked = self._demand(now, layout, readings, reports)
        paused = {name for name, request in seen.requests.items() if request.paused}
        # A capture is read as fast as the chain takes it, which is no overload.
        paused |= {
            name
            for name, entry in layout.chains.items()
            if isinstance(entry.wanted.chain.steps[0].work, PcapPlan)
        }
        shortage = self._shortage[1] if self._shortage and now < self._shortage[0] else None
        situation = scaler_adapter.situation(layout, seen.budget, paused, set(problems), shortage)
        outcome = self._scaler.step(now, situation, asked)
        self.decisions += outcome.decisions
        allocation = self._scaler.allocation
        assert allocation
        if outcome.shares or now - self._limited_at >= _LIMIT_SECONDS:
            self.limits, self._limited_at = cpu_limits.update(self.limits, allocation), now
        layout = scaler_adapter.apply(layout, outcome)
        shared = (core for core, pool in layout.pools.items() if pool.cpu_policy == "Shared")
        used = {
            core: max(r.steady.cpu, allocation.loads.get(core, 0)) for core, r in readings.items()
        }
        self.sizer.step(
            now, {core: allocation.reserved.loads.get(core, 0) for core in shared}, used
        )
        self.flowing = any(load.mpps for t in asked.steady.values() for load in t.steps)
        return layout

    def remarks(self, layout: Layout, seen: Observation) -> dict[str, dict[str, Problem]]:
        """For each chain, the conditions that do not hold."""
        found: dict[str, dict[str, Problem]] = defaultdict(dict)
        limited = self._scaler.limited
        for name, entry in layout.chains.items():
            if why := _PAUSED if seen.requests[name].paused else limited.get(name):
                found[name]["Scalable"] = why
            if why := self._departures.problems.get(name):
                found[name]["Profiled"] = why
            for core in sorted(entry.running_cores):
                if core in self._meter.problems:
                    found[name].setdefault("Metered", self._meter.problems[core])
                if core in seen.cores and (why := seen.cores[core].unresized):
                    found[name].setdefault("Resized", why)
        return found

    def _demand(
        self,
        now: float,
        layout: Layout,
        readings: Mapping[str, Reading],
        reports: Mapping[str, CoreReport],
    ) -> demand.Demand:
        running = {
            name: (entry.wanted.chain, entry.running_cores)
            for name, entry in layout.chains.items()
            if entry.live
            and entry.live.placed.chain.placement_inputs == entry.wanted.chain.placement_inputs
        }
        chains = {name: chain for name, (chain, _) in running.items()}
        allocation = self._scaler.allocation
        links, trusting = (
            allocation.links() if allocation else {},
            self._scaler.policy.trust_profiles,
        )
        self._learnt = learnt_costs.learn(self._learnt, readings, chains, links)
        self._departures.step(now, readings, chains)
        costs = learnt_costs.corrections(self._learnt, readings, chains, links, trusting)
        return demand.estimate(running, readings, reports, costs)

    def _call_off(self, now: float, layout: Layout, problems: Mapping[str, Problem]) -> Layout:
        self._failing_since = {core: self._failing_since.get(core, now) for core in problems}
        failed = [c for c, since in self._failing_since.items() if now - since > _GIVE_UP_SECONDS]
        after = scaler_adapter.call_off(layout, problems, failed)
        if after is not layout:
            core = min(problems, key=lambda core: core in after.pools)
            why = Problem("CoreUnavailable", f"core {core} {problems[core].message}")
            self._shortage = now + _TRY_AGAIN_SECONDS, why
            chains = tuple(n for n, entry in layout.chains.items() if after.chains[n] is not entry)
            text = f"Stays where it runs, since {why.message}"
            self.decisions.append(Event(CALLED_OFF, text, chains))
        return after
