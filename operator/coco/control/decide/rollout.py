"""Moves each chain from where it runs to where it is wanted, one step in each pass.

It waits for the new cores, starts a handover, waits for that to end, and then frees the old cores.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from coco.control.decide import move_order
from coco.control.layout import ChainEntry, Layout, Live, cores_in
from coco.control.steps import Observation
from coco.placement.assignment import Assignment, cores_of
from coco_elements.protocol.plan import EGRESS, Route, Stage, UdpPlan, pod_of
from coco_elements.protocol.report import ChainReport, CoreReport


class RolloutInput(NamedTuple):
    """What the rollout needs to know besides the layout."""

    reports: Mapping[str, CoreReport]  # of the cores that answer
    budget: int | None = None
    no_capacity: Collection[str] = ()  # cores for which no node has a CPU left
    relayed: Collection[str] = ()  # chains whose Services have had time to follow their ports
    unready: Collection[str] = ()  # cores that no Service would send to yet
    without_handover: Collection[str] = ()  # chains that move at once, and lose their flows
    unsupported: Collection[str] = ()  # chains that their cores' image cannot run

    @classmethod
    def of(
        cls,
        observation: Observation,
        without_handover: Collection[str],
        unsupported: Collection[str],
    ) -> "RolloutInput":
        return cls(
            reports=observation.reports,
            budget=observation.budget,
            no_capacity=observation.no_capacity,
            relayed=observation.relayed,
            unready={name for name, state in observation.cores.items() if not state.ready},
            without_handover=without_handover,
            unsupported=unsupported,
        )

    def chain_reports(self, chain: str, cores: Collection[str]) -> list[ChainReport]:
        found = (self.reports[core].chains.get(chain) for core in cores if core in self.reports)
        return [report for report in found if report]


def advance(layout: Layout, signals: RolloutInput) -> Layout:
    """Takes the next step of every chain that can take one."""
    epoch, entries, ready = layout.next_epoch, {}, []
    for name, entry in layout.chains.items():
        if name in signals.without_handover:
            # The other cores keep their flows, and hold packets until the new one is there.
            entry = _go_live(entry.model_copy(update={"previous": None}), RolloutInput({}), epoch)
            epoch += 1
        entry = _end_handover(name, entry, signals)
        if not entry.previous:
            entry = _drop_relays(entry, signals, everywhere=name in signals.relayed)
            waiting = not entry.live or entry.live.placed != entry.wanted
            if waiting and name not in signals.unsupported and _cores_are_ready(entry, signals):
                ready.append(name)
        entries[name] = entry
    for name in sorted(move_order.may_move(layout, entries, ready)):
        entries[name], epoch = _go_live(entries[name], signals, epoch), epoch + 1
    return layout.with_chains(_stop_blocking_chains(entries, signals), next_epoch=epoch)


def startable(layout: Layout, existing: Collection[str], budget: int | None) -> list[str]:
    """The layout's cores, except new ones that the budget has no room for until others are gone."""
    running = {pod_of(core) for entry in layout.chains.values() for core in entry.running_cores}
    found = [core for core in layout.pools if core in existing or pod_of(core) in running]
    for pod, pool in layout.pools.items():
        new = pod == pod_of(pod) and pod not in existing and pod not in running
        if new and (budget is None or len(found) + pool.cpus <= budget):
            found += cores_in(pod, pool)
    return found


def _cores_are_ready(entry: ChainEntry, signals: RolloutInput) -> bool:
    """If a port moved to a pod that is not Ready, its Service would have no endpoint."""
    cores = cores_of(entry.wanted.shares)
    new = cores - entry.running_cores if entry.live else set()
    return cores <= signals.reports.keys() and new.isdisjoint(signals.unready)


def _end_handover(name: str, entry: ChainEntry, signals: RolloutInput) -> ChainEntry:
    """A handover ends when all cores report it done, or when it can no longer succeed."""
    if not entry.previous or not entry.live:
        return entry
    cores, epoch = entry.running_cores, entry.live.route.epoch
    reports = signals.chain_reports(name, cores)
    settled = len(reports) == len(cores) and all(r.epoch == epoch and r.settled for r in reports)
    # With one of the old cores gone there is nothing left to wait for.
    if settled or not entry.previous.route.cores <= signals.reports.keys():
        return entry.model_copy(update={"previous": None})
    failed = any(stage.error for report in reports for stage in report.stages.values())
    if entry.wanted != entry.live.placed and (failed or not cores <= signals.reports.keys()):
        switched = any(report.epoch == epoch for report in reports)
        live = entry.live if switched else entry.previous
        return entry.model_copy(update={"live": live, "previous": None})
    return entry


def _drop_relays(entry: ChainEntry, signals: RolloutInput, everywhere: bool) -> ChainEntry:
    """Ends the forwarding from a moved port's old cores: all of them, or those that are gone."""
    if not entry.live or not any(stage.relays for stage in entry.live.route.stages):
        return entry
    kept = () if everywhere else signals.reports
    stages = tuple(
        stage.model_copy(update={"relays": tuple(core for core in stage.relays if core in kept)})
        for stage in entry.live.route.stages
    )
    route = entry.live.route.model_copy(update={"stages": stages})
    return entry.model_copy(update={"live": entry.live.model_copy(update={"route": route})})


def route_for(
    placed: Assignment, listen_port: int, epoch: int, before: Route | None = None
) -> Route:
    """A tunnel port keeps listening on the cores that had it in `before`."""
    old = {stage.name: stage for stage in before.stages} if before else {}
    stages = []
    for step in placed.chain.steps:
        work, shares = step.work, placed.shares[step.name]
        relays: set[str] = set()
        if isinstance(work, UdpPlan):
            work = work.model_copy(update={"listen_port": listen_port + (step.name == EGRESS)})
            if (stage := old.get(step.name)) and isinstance(stage.work, UdpPlan):
                relays = {*stage.owners, *stage.relays} - {share.core for share in shares}
        stages.append(Stage(name=step.name, work=work, shares=shares, relays=tuple(sorted(relays))))
    return Route(epoch=epoch, stages=tuple(stages))


def _go_live(entry: ChainEntry, signals: RolloutInput, epoch: int) -> ChainEntry:
    old, wanted = entry.live, entry.wanted
    if old and route_for(wanted, entry.listen_port, old.route.epoch).same_as(old.route):
        return entry.model_copy(update={"live": old.model_copy(update={"placed": wanted})})
    # Cores of another pool have another token, and cannot be linked to.
    linked = old and old.placed.chain.pool.key == wanted.chain.pool.key
    previous = old if old and linked and old.route.cores <= signals.reports.keys() else None
    route = route_for(wanted, entry.listen_port, epoch, previous.route if previous else None)
    since = old.since if old and previous and old.placed.chain == wanted.chain else epoch
    live = Live(placed=wanted, route=route, since=since)
    return entry.model_copy(update={"live": live, "previous": previous})


def _stop_blocking_chains(
    entries: dict[str, ChainEntry], signals: RolloutInput
) -> dict[str, ChainEntry]:
    """Stops a chain that changes its pool if its old cores take the CPUs that its new ones need."""
    wanted = {core for entry in entries.values() for core in cores_of(entry.wanted.shares)}
    stuck = {
        name: entry
        for name, entry in entries.items()
        if entry.live and entry.live.placed.chain.pool != entry.wanted.chain.pool
    }
    leaving = {core for entry in stuck.values() for core in entry.running_cores} - wanted
    over_budget = signals.budget is not None and len(wanted) + len(leaving) > signals.budget
    for name, entry in stuck.items():
        assert entry.live
        old, new = entry.live.placed.chain.pool, entry.wanted.chain.pool
        freed = entry.running_cores & leaving
        starved = cores_of(entry.wanted.shares).intersection(signals.no_capacity)
        same_nodes = (old.node_selector, old.tolerations) == (new.node_selector, new.tolerations)
        others_up = cores_of(entry.wanted.shares) - starved <= signals.reports.keys()
        if freed and (over_budget or (same_nodes and others_up and 0 < len(starved) <= len(freed))):
            entries = entries | {name: entry.model_copy(update={"live": None, "previous": None})}
    return entries
