"""One pass over a namespace: observe, decide, act on the difference, report."""

import time
from collections.abc import Mapping

import aiohttp

from coco.api.status import ChainStatus, Endpoint, Problem
from coco.control.act.core_plans import plans_for
from coco.control.backend import NO_CAPACITY, NO_QUOTA, Backend, Exposure, Observation, PortName
from coco.control.decide import pod_replacement, rollout
from coco.control.decide.autoscaler import Elasticity
from coco.control.decide.background import Decider
from coco.control.layout import Layout
from coco.control.observe.core_reports import Fleet
from coco.control.report.chain_status import Facts
from coco.control.settings import Settings
from coco_elements.protocol.plan import EGRESS, GPE_PORT, VXLAN_PORT, NshPlan, TunnelPlan

_IDLE_SECONDS = 1.0
_BUSY_SECONDS = 0.1
# A chain that stays unready for longer than this waits for something slow, such as a node.
_HURRY_SECONDS = 15.0
# Pods that are on their way out may be about to free the CPU that a core waits for.
_NO_CAPACITY_SECONDS = 10.0
_OVER_BUDGET = Problem(NO_QUOTA, "waits for room in the core budget")


def _with_source(refusal: Problem, seen: Observation) -> Problem:
    if refusal.reason != "NoRoom" or not seen.budget_source:
        return refusal
    return refusal._replace(message=f"{refusal.message}; {seen.budget_source} sets the budget")


class Loop:
    def __init__(
        self, backend: Backend, settings: Settings, session: aiohttp.ClientSession
    ) -> None:
        self.fleet = Fleet(session, backend)
        self.layout: Layout | None = None
        self.budget: int | None = None
        self.statuses: Mapping[str, ChainStatus] = {}
        self._backend, self._settings = backend, settings
        self._elasticity = Elasticity(settings)
        self._unstarted: dict[str, Problem] = {}
        self._configs: dict[str, str] = {}
        self._decider = Decider(settings)
        self._changed = time.monotonic()
        self._exposed_since: dict[tuple[str, int], float] = {}
        self._starved_since: dict[str, float] = {}

    async def step(self) -> float:
        """Returns the seconds until the next pass, should nothing happen before."""
        backend, elasticity = self._backend, self._elasticity
        seen = await backend.observe()
        if self.layout is None:
            self.layout, self._configs = await backend.load()
        await self.fleet.poll(self.layout, seen.cores)
        # Kept at once, since an answer is given only once.
        layout = self.layout = await self._decide(self.layout, seen)
        layout = self._advance(layout, seen)
        if layout != self.layout:
            self._changed = time.monotonic()
        self.layout, self.budget = layout, seen.budget
        # Stored before any core hears of it, so that a successor never goes back on it.
        await backend.store(layout, self._configs)
        addresses = {name: state.link for name, state in seen.cores.items() if state.link}
        plans = plans_for(layout, addresses, elasticity.limits)
        plans = {core: plans[core] for core in rollout.startable(layout, seen.cores, seen.budget)}
        self._unstarted = await backend.provide(layout, plans, elasticity.sizer.sizes)
        await self.fleet.push(plans, self._configs)
        while elasticity.decisions:
            await backend.record(elasticity.decisions.pop(0))
        endpoints = await backend.expose(layout, self._exposures(layout))
        self._note_exposed(layout, endpoints)
        await self.fleet.dismiss(layout)
        await backend.release(layout)
        problems = self._core_problems(seen) | self._unstarted
        for core in layout.pools.keys() - plans.keys():
            problems[core] = Problem("Updating", _OVER_BUDGET.message)
        facts = Facts(
            layout,
            {name: _with_source(why, seen) for name, why in self._decider.refused.items()},
            self._decider.pending,
            seen.cores,
            self.fleet.reports,
            problems,
            endpoints,
            elasticity.limits,
            elasticity.remarks(layout, seen),
        )
        statuses = {name: facts.status(name, request) for name, request in seen.requests.items()}
        if statuses != self.statuses:
            self.statuses, self._changed = statuses, time.monotonic()
        unsaid = () if self._decider.slow else self._decider.pending
        await backend.publish({name: s for name, s in statuses.items() if name not in unsaid})
        return self._pause(layout)

    async def _decide(self, layout: Layout, seen: Observation) -> Layout:
        layout, answered = await self._decider.step(layout, seen.requests, seen.budget)
        if answered:
            for request in answered:
                self._configs |= request.configs
            used = {digest for entry in layout.chains.values() for digest in entry.configs}
            self._configs = {d: text for d, text in self._configs.items() if d in used}
        return layout

    def _advance(self, layout: Layout, seen: Observation) -> Layout:
        elasticity, reports = self._elasticity, self.fleet.reports
        problems = self._core_problems(seen) | self._unstarted
        layout = elasticity.step(time.monotonic(), layout, seen, reports, problems)
        layout, replaced = pod_replacement.replace(layout, seen.cores, reports)
        waiting = layout.pools.keys() - rollout.startable(layout, seen.cores, seen.budget)
        problems |= dict.fromkeys(waiting, _OVER_BUDGET)
        layout, given_up = pod_replacement.give_up(layout, seen.cores, reports, problems)
        elasticity.decisions += replaced + given_up
        abrupt = {name for decision in given_up for name in decision.chains}
        return rollout.advance(layout, self._view(layout, seen)._replace(abrupt=abrupt))

    def _view(self, layout: Layout, seen: Observation) -> rollout.View:
        now = time.monotonic()
        self._starved_since = {
            name: self._starved_since.get(name, now)
            for name, state in seen.cores.items()
            if state.problem and state.problem.reason == NO_CAPACITY
        }
        starved = {
            c for c, since in self._starved_since.items() if now - since > _NO_CAPACITY_SECONDS
        }
        relayed = {
            name
            for (name, _), since in self._exposed_since.items()
            if now - since > self._settings.relay_seconds
        }
        unready = {name for name, state in seen.cores.items() if not state.ready}
        return rollout.View(self.fleet.reports, seen.budget, starved, relayed, unready)

    def _exposures(self, layout: Layout) -> dict[PortName, Exposure]:
        view, found = rollout.View(self.fleet.reports), {}
        for name, entry in layout.chains.items():
            live = entry.live
            if live and entry.previous:
                epochs = {report.epoch for report in view.of(name, entry.running_cores)}
                live = live if live.route.epoch in epochs else entry.previous
            stages = {stage.name: stage for stage in live.route.stages} if live else {}
            for step in (*(live.placed.chain.steps if live else ()), *entry.wanted.chain.steps):
                if step.service_type:
                    stage = stages.get(step.name)
                    owners = stage.owners if stage and isinstance(stage.work, TunnelPlan) else ()
                    port = entry.listen_port + (step.name == EGRESS)
                    usual = GPE_PORT if isinstance(step.work, NshPlan) else VXLAN_PORT
                    found[PortName(name, step.name)] = Exposure(
                        step.service_type, usual, port, frozenset(owners)
                    )
        return found

    def _note_exposed(
        self, layout: Layout, endpoints: Mapping[PortName, Endpoint | Problem]
    ) -> None:
        failed = {port.chain for port, result in endpoints.items() if isinstance(result, Problem)}
        current = [
            (name, entry.live.route.epoch)
            for name, entry in layout.chains.items()
            if entry.live and not entry.previous and name not in failed
        ]
        now = time.monotonic()
        self._exposed_since = {key: self._exposed_since.get(key, now) for key in current}

    def _core_problems(self, seen: Observation) -> dict[str, Problem]:
        # A core that has only just got its address is not expected to answer yet.
        silent = {
            name: Problem("CoreUnreachable", error)
            for name, error in self.fleet.errors.items()
            if seen.cores[name].ready
        }
        found = {
            name: Problem("Updating", s.leaving) for name, s in seen.cores.items() if s.leaving
        }
        return found | silent | {name: s.problem for name, s in seen.cores.items() if s.problem}

    def _pause(self, layout: Layout) -> float:
        moving = any(
            e.previous or not e.live or e.live.placed != e.wanted for e in layout.chains.values()
        )
        waiting = any(status.holds("Reconciling") for status in self.statuses.values())
        recent = time.monotonic() - self._changed < _HURRY_SECONDS
        hurry = self._decider.busy or self._decider.pending or (recent and (moving or waiting))
        pause = self._settings.poll_seconds if self._elasticity.flowing else _IDLE_SECONDS
        return min(pause, _BUSY_SECONDS) if hurry else pause
