"""Works out each chain's status from what the loop has seen and done."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

from coco.api.status import ChainStatus, Condition, Endpoint, InterfaceStatus, Problem, Replica
from coco.control.act.core_plans import cpu_settings
from coco.control.backend import PortName
from coco.control.decide.admission import NO_ROOM
from coco.control.decide.pod_replacement import OVER_BUDGET
from coco.control.layout import ChainEntry
from coco.control.report import pod_status
from coco.control.steps import Applied, Decision, Observation
from coco.manifests.validation_errors import summary
from coco.placement.assignment import Assignment, cores_of
from coco_elements.protocol.plan import EGRESS, INGRESS, InterfacePlan, pod_of
from coco_elements.protocol.report import BAD_CONFIG, RAISED, StageReport

# Waiting for one of these is the normal course of things, and no cause for a warning.
PROGRESSING = frozenset({"Starting", "Updating", pod_status.ATTACHING})
# The chain runs, but an element raises on some or all of its packets.
ELEMENT_FAILED = "ElementFailed"


def cpu_list(cpus: Sequence[int]) -> str:
    """As Linux writes it: 0-3,8."""
    runs = [[cpu for _, cpu in run] for _, run in groupby(enumerate(cpus), lambda p: p[1] - p[0])]
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _stage_problem(step: str, error: str) -> Problem:
    reasons = {BAD_CONFIG: "InvalidConfig", RAISED: ELEMENT_FAILED}
    reason = next((r for start, r in reasons.items() if error.startswith(start)), "StageFailed")
    return Problem(reason, f"{step}: {error}"[:500])


def _condition(kind: str, holds: bool, why: Problem) -> Condition:
    status = "True" if holds else "False"
    return Condition.model_validate(
        {"type": kind, "status": status, "reason": why.reason, "message": why.message}
    )


def _status(
    generation: int,
    stalled: Problem | None,
    waiting: Problem | None,
    others: Sequence[Condition],
    details: Mapping[str, object],
) -> ChainStatus:
    why = stalled or waiting or Problem("Running", "packets can flow")
    quiet = Problem(why.reason, "")
    conditions = [
        _condition("Ready", not stalled and not waiting, why),
        _condition("Reconciling", why is waiting, why if why is waiting else quiet),
        _condition("Stalled", why is stalled, why if why is stalled else quiet),
        *others,
    ]
    stamp = {"observed_generation": generation}
    conditions = [condition.model_copy(update=stamp) for condition in conditions]
    return ChainStatus.model_validate({**details, **stamp, "conditions": conditions})


def stalled_status(generation: int, problem: Problem, before: ChainStatus | None) -> ChainStatus:
    """The status of a chain whose namespace cannot be reconciled at all."""
    return _status(generation, problem, None, (), dict(before or ()))


class StatusBuilder:
    """Describes chains as they are at the end of one pass."""

    def __init__(self, decision: Decision, observation: Observation, applied: Applied) -> None:
        self._decision, self._observation = decision, observation
        self._cores, self._reports = observation.cores, applied.reports
        self._endpoints = applied.endpoints
        self._revisions, self._refused_sets = applied.revisions, applied.refused_sets
        waiting = decision.layout.pools.keys() - decision.startable
        over_budget = dict.fromkeys(waiting, Problem("Updating", OVER_BUDGET.message))
        self._core_problems = dict(applied.core_problems) | over_budget

    def status(self, name: str) -> ChainStatus:
        entry = self._decision.layout.chains.get(name)
        stalled = self._refusal(name, entry)
        conditions, details = [], {}
        waiting = None
        if entry:
            placed = entry.live.placed if entry.live else entry.wanted
            stalled = stalled or self._failure(name, entry)
            pods = self._pods(name)
            waits = [*self._waits(name, entry), *pods.problems]
            waiting = min(waits, key=lambda wait: wait.reason in PROGRESSING, default=None)
            conditions = [*self._pinning(placed), *self._remotes(name, entry)]
            warnings = self._warnings(name, entry).items()
            conditions += [_condition(kind, False, why) for kind, why in warnings]
            details = self._details(name, placed) | self._interfaces(name, entry) | pods.details
        if name in self._decision.pending:
            stalled, waiting = None, Problem("Updating", "the chain is being placed")
        elif stalled and stalled.reason in PROGRESSING:
            stalled, waiting = None, stalled
        request = self._observation.requests[name]
        if request.warnings:
            conditions.append(_condition("ConfigComplete", False, summary(request.warnings)))
        return _status(request.generation, stalled, waiting, conditions, details)

    def _pods(self, name: str) -> pod_status.PodStatus:
        if (selected := self._decision.selection.pods.get(name)) is None:
            return pod_status.PodStatus({}, [])
        sets = self._observation.attachment_sets
        return pod_status.describe(name, selected, sets, self._revisions)

    def _refusal(self, name: str, entry: ChainEntry | None) -> Problem | None:
        """Why the chain's latest version is not run."""
        if not (refusal := self._decision.refused.get(name)):
            return None
        message, source = refusal.message, self._observation.budget_source
        if refusal.reason == NO_ROOM and source:
            message += f"; {source} sets the budget"
        if entry and entry.live:
            message += " (the last good version runs on)"
        return refusal._replace(message=message)

    def _warnings(self, name: str, entry: ChainEntry) -> dict[str, Problem]:
        """The conditions that do not hold although the chain may be Ready, and why."""
        warnings = dict(self._decision.warnings.get(name, {}))
        for core in sorted(entry.running_cores):
            if why := self._observation.prometheus_problems.get(core):
                warnings.setdefault("Metered", why)
            if core in self._cores and (why := self._cores[core].unresized):
                warnings.setdefault("Resized", why)
        return warnings

    def _stages(self, name: str, entry: ChainEntry) -> Iterator[tuple[str, StageReport]]:
        for core in sorted(entry.running_cores & self._reports.keys()):
            if chain := self._reports[core].chains.get(name):
                yield from ((step.removeprefix(":"), stage) for step, stage in chain.stages.items())

    def _failure(self, name: str, entry: ChainEntry) -> Problem | None:
        if not entry.live or entry.live.placed.chain != entry.wanted.chain:
            return None  # The version that failed is already being replaced.
        errors = ((step, s.error) for step, s in self._stages(name, entry) if s.error)
        return next((_stage_problem(*error) for error in errors), None)

    def _waits(self, name: str, entry: ChainEntry) -> Iterator[Problem]:
        """Everything that keeps the chain from being Ready for now."""
        live = entry.live
        current = live is not None and live.placed.chain == entry.wanted.chain
        current = current and live is not None and live.placed.home == entry.wanted.home
        serving = entry.previous or live if current else None
        needed = cores_of(serving.placed.shares if serving else entry.wanted.shares)
        for core in sorted(needed):
            if problem := self._core_problems.get(core):
                yield problem._replace(message=f"core {core} {problem.message}")
            elif core not in self._reports or not self._cores[core].ready:
                yield Problem("Starting", f"core {core} is starting")
            elif serving and live:
                report = self._reports[core]
                epoch = report.chains[name].epoch if name in report.chains else None
                if epoch is None or not live.since <= epoch <= live.route.epoch:
                    yield Problem("Updating", f"core {core} has yet to take up its plan")
                elif down := sorted(p for p in needed - {core} if not report.links.get(p)):
                    yield Problem("Starting", f"core {core} has no link to {down[0]} yet")
        if name in self._refused_sets:
            yield self._refused_sets[name]
        if not serving:
            yield Problem("Updating", "the chain is moving to its cores")
        for step in (INGRESS, EGRESS):
            if isinstance(endpoint := self._endpoints.get(PortName(name, step)), Problem):
                yield endpoint

    def _pinning(self, placed: Assignment) -> Iterator[Condition]:
        cores = sorted(cores_of(placed.shares))
        if placed.chain.pool.cpu_policy != "Exclusive" or not all(
            c in self._reports for c in cores
        ):
            return
        if unpinned := [core for core in cores if len(self._reports[core].cpus) > 1]:
            core = unpinned[0]
            message = (
                f"core {core} may run on CPUs {cpu_list(self._reports[core].cpus)}: "
                f"node {self._cores[core].node} does not use the static CPU manager policy"
            )
            yield _condition("Pinned", False, Problem("NotPinned", message))
        else:
            yield _condition("Pinned", True, Problem("Pinned", "each core has its CPUs to itself"))

    def _remotes(self, name: str, entry: ChainEntry) -> Iterator[Condition]:
        if warnings := [f"{s}: {r.warning}" for s, r in self._stages(name, entry) if r.warning]:
            yield _condition("RemotesResolved", False, Problem("RemoteNotFound", warnings[0]))

    def _interfaces(self, name: str, entry: ChainEntry) -> dict[str, object]:
        stages = {step: stage for step, stage in self._stages(name, entry) if stage.io_mode}
        found = [
            InterfaceStatus(name=step.work.name, mode=stage.io_mode, message=stage.io_message)
            for step in (entry.live.placed.chain.steps if entry.live else ())
            if isinstance(step.work, InterfacePlan)
            and (stage := stages.get(step.name.removeprefix(":")))
            and stage.io_mode
        ]
        return {"interfaces": found or None}

    def _details(self, name: str, placed: Assignment) -> dict[str, object]:
        replicas = [
            Replica(
                name=step,
                core=pod_of(core),
                node=self._cores[core].node if core in self._cores else None,
                cpus=cpu_list(self._reports[core].cpus) if core in self._reports else None,
                cpu_limit=f"{round(cpu.limit * 1000)}m",
            )
            for (step, core), cpu in cpu_settings(placed, self._decision.cpu_limits).items()
            if step not in (INGRESS, EGRESS)
        ]
        endpoints = {
            step.removeprefix(":"): endpoint
            for step in (INGRESS, EGRESS)
            if isinstance(endpoint := self._endpoints.get(PortName(name, step)), Endpoint)
        }
        pods = {pod_of(core) for core in cores_of(placed.shares)}
        return {"elements": replicas, "cores": len(pods), **endpoints}
