"""Works out each chain's status from what the loop has seen and done."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

from coco.api.status import ChainStatus, Condition, Endpoint, Problem, Replica
from coco.control.act.core_plans import claims
from coco.control.backend import CoreState, PortName
from coco.control.layout import Entry, Layout
from coco.manifests.resolve import Request
from coco.placement.assignment import Assignment, cores_of
from coco.scaling.cpu_limits import Limits
from coco_elements.protocol.plan import EGRESS, INGRESS, pod_of
from coco_elements.protocol.report import BAD_CONFIG, RAISED, CoreReport, StageReport

# Waiting for one of these is the normal course of things, and no cause for a warning.
PROGRESSING = frozenset({"Starting", "Updating"})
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
    """For when the loop itself cannot go on."""
    return _status(generation, problem, None, (), dict(before or ()))


@dataclass(frozen=True)
class Facts:
    layout: Layout
    refused: Mapping[str, Problem]
    pending: Collection[str]  # chains that are being placed
    cores: Mapping[str, CoreState]
    reports: Mapping[str, CoreReport]
    core_problems: Mapping[str, Problem]
    endpoints: Mapping[PortName, Endpoint | Problem]
    limits: Limits
    remarks: Mapping[str, Mapping[str, Problem]]  # by chain: conditions that do not hold, and why

    def status(self, name: str, request: Request) -> ChainStatus:
        entry = self.layout.chains.get(name)
        stalled = self.refused.get(name)
        if stalled and entry and entry.live:
            stalled = stalled._replace(message=f"{stalled.message} (the last good version runs on)")
        conditions, details = [], {}
        waiting = None
        if entry:
            placed = entry.live.placed if entry.live else entry.wanted
            stalled = stalled or self._failure(name, entry)
            waits = list(self._waits(name, entry))
            waiting = min(waits, key=lambda wait: wait.reason in PROGRESSING, default=None)
            conditions = [*self._pinning(placed), *self._remotes(name, entry)]
            remarks = self.remarks.get(name, {}).items()
            conditions += [_condition(kind, False, why) for kind, why in remarks]
            details = self._details(name, placed)
        if name in self.pending:
            stalled, waiting = None, Problem("Updating", "the chain is being placed")
        return _status(request.generation, stalled, waiting, conditions, details)

    def _stages(self, name: str, entry: Entry) -> Iterator[tuple[str, StageReport]]:
        for core in sorted(entry.running_cores & self.reports.keys()):
            if chain := self.reports[core].chains.get(name):
                yield from ((step.removeprefix(":"), stage) for step, stage in chain.stages.items())

    def _failure(self, name: str, entry: Entry) -> Problem | None:
        if not entry.live or entry.live.placed.chain != entry.wanted.chain:
            return None  # The version that failed is already being replaced.
        errors = ((step, s.error) for step, s in self._stages(name, entry) if s.error)
        return next((_stage_problem(*error) for error in errors), None)

    def _waits(self, name: str, entry: Entry) -> Iterator[Problem]:
        live = entry.live
        current = live is not None and live.placed.chain == entry.wanted.chain
        current = current and live is not None and live.placed.home == entry.wanted.home
        serving = entry.previous or live if current else None
        needed = cores_of(serving.placed.shares if serving else entry.wanted.shares)
        for core in sorted(needed):
            if problem := self.core_problems.get(core):
                yield problem._replace(message=f"core {core} {problem.message}")
            elif core not in self.reports or not self.cores[core].ready:
                yield Problem("Starting", f"core {core} is starting")
            elif serving and live:
                report = self.reports[core]
                epoch = report.chains[name].epoch if name in report.chains else None
                if epoch is None or not live.since <= epoch <= live.route.epoch:
                    yield Problem("Updating", f"core {core} has yet to take up its plan")
                elif down := sorted(p for p in needed - {core} if not report.links.get(p)):
                    yield Problem("Starting", f"core {core} has no link to {down[0]} yet")
        if not serving:
            yield Problem("Updating", "the chain is moving to its cores")
        for step in (INGRESS, EGRESS):
            if isinstance(endpoint := self.endpoints.get(PortName(name, step)), Problem):
                yield endpoint

    def _pinning(self, placed: Assignment) -> Iterator[Condition]:
        cores = sorted(cores_of(placed.shares))
        if placed.chain.pool.cpu_policy != "Exclusive" or not all(c in self.reports for c in cores):
            return
        if loose := [core for core in cores if len(self.reports[core].cpus) > 1]:
            core = loose[0]
            message = (
                f"core {core} may run on CPUs {cpu_list(self.reports[core].cpus)}: "
                f"node {self.cores[core].node} does not use the static CPU manager policy"
            )
            yield _condition("Pinned", False, Problem("NotPinned", message))
        else:
            yield _condition("Pinned", True, Problem("Pinned", "each core has its CPUs to itself"))

    def _remotes(self, name: str, entry: Entry) -> Iterator[Condition]:
        if warnings := [f"{s}: {r.warning}" for s, r in self._stages(name, entry) if r.warning]:
            yield _condition("RemotesResolved", False, Problem("RemoteNotFound", warnings[0]))

    def _details(self, name: str, placed: Assignment) -> dict[str, object]:
        replicas = [
            Replica(
                name=step,
                core=pod_of(core),
                node=self.cores[core].node if core in self.cores else None,
                cpus=cpu_list(self.reports[core].cpus) if core in self.reports else None,
                cpu_limit=f"{round(cpu.limit * 1000)}m",
            )
            for (step, core), cpu in claims(placed, self.limits).items()
            if step not in (INGRESS, EGRESS)
        ]
        endpoints = {
            step.removeprefix(":"): endpoint
            for step in (INGRESS, EGRESS)
            if isinstance(endpoint := self.endpoints.get(PortName(name, step)), Endpoint)
        }
        pods = {pod_of(core) for core in cores_of(placed.shares)}
        return {"elements": replicas, "cores": len(pods), **endpoints}
