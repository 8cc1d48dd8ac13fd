"""Reads the resources, the pods and the cores' reports into one `Observation`."""

import time
from collections.abc import Mapping

from coco.api.status import Problem
from coco.control.backend import NO_CAPACITY, Backend, CoreState
from coco.control.core_client import CoreClients
from coco.control.layout import Layout
from coco.control.observe.load_meter import LoadMeter
from coco.control.observe.stored_costs import with_stored_costs
from coco.control.settings import Settings
from coco.control.steps import Applied, Observation
from coco.control.timers import Timers
from coco_elements.protocol.report import CoreReport

# Pods that are being deleted may be about to free the CPU that a core waits for.
_NO_CAPACITY_SECONDS = 10.0


def core_problems(cores: Mapping[str, CoreState], errors: Mapping[str, str]) -> dict[str, Problem]:
    """What is wrong with each core, given the errors of the last requests to them."""
    leaving = {name: Problem("Updating", s.leaving) for name, s in cores.items() if s.leaving}
    # A core that has only just got its address is not expected to answer yet.
    unreachable = {
        name: Problem("CoreUnreachable", error)
        for name, error in errors.items()
        if cores[name].ready
    }
    return leaving | unreachable | {name: s.problem for name, s in cores.items() if s.problem}


class Observer:
    """Remembers what takes more than one pass to see: rates, and how long a state has lasted."""

    def __init__(self, backend: Backend, cores: CoreClients, settings: Settings) -> None:
        self._backend, self._cores = backend, cores
        self._relay_seconds = settings.relay_seconds
        self._meter = LoadMeter(settings.prometheus_url)
        self._features: dict[str, frozenset[str]] = {}
        self._unschedulable: Timers[str] = Timers()
        self._exposed: Timers[tuple[str, int]] = Timers()  # by chain and epoch

    async def observe(self, layout: Layout, applied: Applied) -> Observation:
        """`layout` and `applied` are those of the last pass."""
        state = await self._backend.observe()
        reports, errors = await self._cores.poll(layout, state.cores)
        now = time.monotonic()
        readings = self._meter.read(reports)
        return Observation(
            now=now,
            requests=with_stored_costs(state.requests, layout),
            cores=state.cores,
            budget=state.budget,
            budget_source=state.budget_source,
            reports=reports,
            features=self._known_features(state.cores, reports),
            core_problems=core_problems(state.cores, errors) | dict(applied.refused_cores),
            readings=readings,
            prometheus_problems=dict(self._meter.problems),
            no_capacity=self._without_capacity(state.cores, now),
            relayed=self._relayed(layout, applied, now),
            workloads=state.workloads,
            attachment_sets=state.attachment_sets,
        )

    def _known_features(
        self, cores: Mapping[str, CoreState], reports: Mapping[str, CoreReport]
    ) -> dict[str, frozenset[str]]:
        """A silent core has what it last listed. An outdated one is assumed to have nothing new."""
        known = {name: frozenset[str]() for name, state in cores.items() if state.outdated}
        known |= {name: listed for name, listed in self._features.items() if name in cores}
        self._features = known | {name: frozenset(r.features) for name, r in reports.items()}
        return self._features

    def _without_capacity(self, cores: Mapping[str, CoreState], now: float) -> set[str]:
        waiting = (n for n, s in cores.items() if s.problem and s.problem.reason == NO_CAPACITY)
        self._unschedulable.run_only(waiting, now)
        return self._unschedulable.over(_NO_CAPACITY_SECONDS, now)

    def _relayed(self, layout: Layout, applied: Applied, now: float) -> set[str]:
        """The chains whose Services have selected the pods of their current route long enough."""
        current = {
            (name, entry.live.route.epoch)
            for name, entry in layout.chains.items()
            if entry.live and not entry.previous
        }
        self._exposed.run_only(current & applied.exposed, applied.finished_at)
        return {name for name, _ in self._exposed.over(self._relay_seconds, now)}
