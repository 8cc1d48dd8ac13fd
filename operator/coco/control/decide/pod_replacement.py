"""Takes chains off pods that must go: evicted, on a lost node, crashing, or of an old version.

Such a pod gets a successor under a new name, and the rollout hands over to it like to any other.
"""

from collections.abc import Collection, Mapping

from coco.api.status import Problem
from coco.control.backend import NO_CAPACITY, NO_QUOTA, CoreState
from coco.control.layout import Entry, Layout, cores_in
from coco.placement.assignment import cores_of
from coco.scaling.events import Event
from coco_elements.protocol.plan import pod_of

REPLACED, NO_HANDOVER = "CoreReplaced", "NoHandover"
_OUTDATED = "is from before an upgrade"


def _wanted_pods(layout: Layout) -> set[str]:
    wanted = (entry.wanted for entry in layout.chains.values())
    return {pod_of(core) for p in wanted for core in cores_of(p.home) | cores_of(p.shares)}


def _at_rest(entry: Entry) -> bool:
    return not entry.previous and entry.live is not None and entry.live.placed == entry.wanted


def _next_outdated(
    layout: Layout, cores: Mapping[str, CoreState], answering: Collection[str]
) -> list[str]:
    """Those that carry nothing, and one more once the last has gone and its successor runs."""
    outdated = sorted({pod_of(core) for core, state in cores.items() if state.outdated})
    if not outdated:
        return []
    running = {core for entry in layout.chains.values() for core in entry.running_cores}
    busy, wanted = set(map(pod_of, running)), _wanted_pods(layout)
    idle = [pod for pod in outdated if pod not in busy]
    starting = (core for core in running if core not in answering and pod_of(core) not in outdated)
    if not wanted.issuperset(outdated) or any(starting):
        return idle
    moving = {pod_of(c) for e in layout.chains.values() if not _at_rest(e) for c in e.cores}
    return idle or [pod for pod in outdated if pod not in moving][:1]


def replace(
    layout: Layout, cores: Mapping[str, CoreState], answering: Collection[str]
) -> tuple[Layout, list[Event]]:
    reasons = dict.fromkeys(_next_outdated(layout, cores, answering), _OUTDATED)
    reasons |= {pod_of(core): state.leaving for core, state in cores.items() if state.leaving}
    made = []
    for pod in sorted(reasons.keys() & _wanted_pods(layout)) if reasons else ():
        pool, successor = layout.pools[pod], f"{layout.prefix}-{layout.next_core}"
        names = dict(zip(cores_in(pod, pool), cores_in(successor, pool), strict=True))
        moved = {
            name: entry.model_copy(update={"wanted": wanted})
            for name, entry in layout.chains.items()
            if (wanted := entry.wanted.renamed(names)) != entry.wanted
        }
        pools = layout.pools | {successor: pool}
        layout = layout.with_chains(
            layout.chains | moved, pools=pools, next_core=layout.next_core + 1
        )
        text = f"Core {pod} {reasons[pod]}, so {successor} takes its place."
        made.append(Event(REPLACED, text, tuple(moved)))
    return layout, made


def give_up(
    layout: Layout,
    cores: Mapping[str, CoreState],
    answering: Collection[str],
    problems: Mapping[str, Problem],
) -> tuple[Layout, list[Event]]:
    """Says which chains cannot wait for a handover: the old pod is dead, or in the new one's way.

    A pod that is only outdated runs on while its successor fails for any other reason.
    """
    going = {core for core, state in cores.items() if state.leaving or state.outdated}
    entries, made = {}, []
    for name, entry in layout.chains.items() if going else ():
        wanted = entry.wanted
        if not (old := sorted((entry.running_cores & going) - cores_of(wanted.shares))):
            continue
        must = any(cores[core].leaving for core in old)
        stuck = [
            core
            for core in sorted(cores_of(wanted.shares) & problems.keys())
            if core not in answering and (must or problems[core].reason in (NO_CAPACITY, NO_QUOTA))
        ]
        if stuck and cores_of(wanted.home).isdisjoint(stuck):
            # A replica can be done without.
            wanted = wanted.model_copy(update={"shares": wanted.home})
            entries[name] = entry.model_copy(update={"wanted": wanted})
        elif entry.live and entry.live.placed != wanted:
            whys = [f"{core} does not answer" for core in old if core not in answering]
            whys += [f"{core} {problems[core].message}" for core in stuck]
            if whys:
                text = f"The flow state on {pod_of(old[0])} is lost, since core {whys[0]}"
                made.append(Event(NO_HANDOVER, text, (name,)))
    return layout.with_chains(layout.chains | entries) if entries else layout, made
