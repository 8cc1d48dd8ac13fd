"""Takes each chain from where it runs to where it is wanted: new cores first, old ones last."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from coco.control.decide import move_order
from coco.control.layout import Entry, Layout, Live, cores_in
from coco.placement.assignment import Assignment, cores_of
from coco_elements.protocol.plan import EGRESS, Route, Stage, TunnelPlan, pod_of
from coco_elements.protocol.report import ChainReport, CoreReport


class View(NamedTuple):
    """What the rollout goes by."""

    reports: Mapping[str, CoreReport]  # of the cores that answer
    budget: int | None = None
    no_capacity: Collection[str] = ()  # cores for which no node has a CPU left
    relayed: Collection[str] = ()  # chains whose peers have had time to find their moved ports
    unready: Collection[str] = ()  # cores that no Service would send to yet
    abrupt: Collection[str] = ()  # chains that go to their new cores now, with no handover

    def of(self, chain: str, cores: Collection[str]) -> list[ChainReport]:
        found = (self.reports[core].chains.get(chain) for core in cores if core in self.reports)
        return [report for report in found if report]


def advance(layout: Layout, view: View) -> Layout:
    epoch, entries, ready = layout.next_epoch, {}, []
    for name, entry in layout.chains.items():
        if name in view.abrupt:
            # The other cores keep their flows, and hold packets until the new one is there.
            entry = _go_live(entry.model_copy(update={"previous": None}), View({}), epoch)
            epoch += 1
        entry = _end_handover(name, entry, view)
        if not entry.previous:
            entry = _drop_relays(entry, view, everywhere=name in view.relayed)
            waiting = not entry.live or entry.live.placed != entry.wanted
            if waiting and _can_take(entry, view):
                ready.append(name)
        entries[name] = entry
    for name in sorted(move_order.may_move(layout, entries, ready)):
        entries[name], epoch = _go_live(entries[name], view, epoch), epoch + 1
    return layout.with_chains(_make_way(entries, view), next_epoch=epoch)


def startable(layout: Layout, existing: Collection[str], budget: int | None) -> list[str]:
    """The layout's cores, less new ones that must wait until others have gone."""
    running = {pod_of(core) for entry in layout.chains.values() for core in entry.running_cores}
    found = [core for core in layout.pools if core in existing or pod_of(core) in running]
    for pod, pool in layout.pools.items():
        new = pod == pod_of(pod) and pod not in existing and pod not in running
        if new and (budget is None or len(found) + pool.cpus <= budget):
            found += cores_in(pod, pool)
    return found


def _can_take(entry: Entry, view: View) -> bool:
    """A port that moved to a pod before it is Ready would leave its Service with none."""
    cores = cores_of(entry.wanted.shares)
    new = cores - entry.running_cores if entry.live else set()
    return cores <= view.reports.keys() and new.isdisjoint(view.unready)


def _end_handover(name: str, entry: Entry, view: View) -> Entry:
    if not entry.previous or not entry.live:
        return entry
    cores, epoch = entry.running_cores, entry.live.route.epoch
    reports = view.of(name, cores)
    settled = len(reports) == len(cores) and all(r.epoch == epoch and r.settled for r in reports)
    # With one of the old cores gone there is nothing left to wait for.
    if settled or not entry.previous.route.cores <= view.reports.keys():
        return entry.model_copy(update={"previous": None})
    failed = any(stage.error for report in reports for stage in report.stages.values())
    if entry.wanted != entry.live.placed and (failed or not cores <= view.reports.keys()):
        switched = any(report.epoch == epoch for report in reports)
        live = entry.live if switched else entry.previous
        return entry.model_copy(update={"live": live, "previous": None})
    return entry


def _drop_relays(entry: Entry, view: View, everywhere: bool) -> Entry:
    if not entry.live or not any(stage.relays for stage in entry.live.route.stages):
        return entry
    kept = () if everywhere else view.reports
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
        if isinstance(work, TunnelPlan):
            work = work.model_copy(update={"listen_port": listen_port + (step.name == EGRESS)})
            if (stage := old.get(step.name)) and isinstance(stage.work, TunnelPlan):
                relays = {*stage.owners, *stage.relays} - {share.core for share in shares}
        stages.append(Stage(name=step.name, work=work, shares=shares, relays=tuple(sorted(relays))))
    return Route(epoch=epoch, stages=tuple(stages))


def _go_live(entry: Entry, view: View, epoch: int) -> Entry:
    old, wanted = entry.live, entry.wanted
    if old and route_for(wanted, entry.listen_port, old.route.epoch).same_as(old.route):
        return entry.model_copy(update={"live": old.model_copy(update={"placed": wanted})})
    # Cores of another pool have another token, and cannot be linked to.
    linked = old and old.placed.chain.pool.key == wanted.chain.pool.key
    previous = old if old and linked and old.route.cores <= view.reports.keys() else None
    route = route_for(wanted, entry.listen_port, epoch, previous.route if previous else None)
    since = old.since if old and previous and old.placed.chain == wanted.chain else epoch
    live = Live(placed=wanted, route=route, since=since)
    return entry.model_copy(update={"live": live, "previous": previous})


def _make_way(entries: dict[str, Entry], view: View) -> dict[str, Entry]:
    """Stops a chain that is changing pool when only its own old cores keep its new ones out."""
    wanted = {core for entry in entries.values() for core in cores_of(entry.wanted.shares)}
    stuck = {
        name: entry
        for name, entry in entries.items()
        if entry.live and entry.live.placed.chain.pool != entry.wanted.chain.pool
    }
    leaving = {core for entry in stuck.values() for core in entry.running_cores} - wanted
    over_budget = view.budget is not None and len(wanted) + len(leaving) > view.budget
    for name, entry in stuck.items():
        assert entry.live
        old, new = entry.live.placed.chain.pool, entry.wanted.chain.pool
        freed = entry.running_cores & leaving
        starved = cores_of(entry.wanted.shares).intersection(view.no_capacity)
        same_nodes = (old.node_selector, old.tolerations) == (new.node_selector, new.tolerations)
        others_up = cores_of(entry.wanted.shares) - starved <= view.reports.keys()
        if freed and (over_budget or (same_nodes and others_up and 0 < len(starved) <= len(freed))):
            entries = entries | {name: entry.model_copy(update={"live": None, "previous": None})}
    return entries
