"""Moves chains off pods that must go: deleted, on a lost node, crashing, or from before an upgrade.

Such a pod gets a successor under a new name, and the rollout hands over to that as to any new core.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from coco.api.status import Problem
from coco.control.backend import NO_CAPACITY, NO_QUOTA, CoreState
from coco.control.decide.rollout import startable
from coco.control.layout import Layout, cores_in
from coco.control.steps import Observation
from coco.placement.assignment import cores_of
from coco.scaling.events import Event
from coco_elements.protocol.plan import pod_of

REPLACED, NO_HANDOVER = "CoreReplaced", "NoHandover"
OVER_BUDGET = Problem(NO_QUOTA, "waits for room in the core budget")
_OUTDATED = "is from before an upgrade"


class Replaced(NamedTuple):
    layout: Layout
    events: list[Event]
    without_handover: set[str]  # chains that cannot wait for one


def step(layout: Layout, observation: Observation) -> Replaced:
    cores, answering = observation.cores, observation.reports
    layout, replaced = replace(layout, cores, answering)
    waiting = layout.pools.keys() - startable(layout, cores, observation.budget)
    problems = dict(observation.core_problems) | dict.fromkeys(waiting, OVER_BUDGET)
    layout, lost = give_up(layout, cores, answering, problems)
    return Replaced(layout, replaced + lost, {name for event in lost for name in event.chains})


def _wanted_pods(layout: Layout) -> set[str]:
    wanted = (entry.wanted for entry in layout.chains.values())
    return {pod_of(core) for p in wanted for core in cores_of(p.home) | cores_of(p.shares)}


def _next_outdated(
    layout: Layout, cores: Mapping[str, CoreState], answering: Collection[str]
) -> list[str]:
    """The outdated pods to replace now: all idle ones, or else the next busy one.

    A busy pod waits until the one before it has gone and its successor answers.
    """
    outdated = sorted({pod_of(core) for core, state in cores.items() if state.outdated})
    if not outdated:
        return []
    running = {core for entry in layout.chains.values() for core in entry.running_cores}
    busy, wanted = set(map(pod_of, running)), _wanted_pods(layout)
    idle = [pod for pod in outdated if pod not in busy]
    starting = (core for core in running if core not in answering and pod_of(core) not in outdated)
    if not wanted.issuperset(outdated) or any(starting):
        return idle
    moving = {pod_of(c) for e in layout.chains.values() if not e.is_settled for c in e.cores}
    return idle or [pod for pod in outdated if pod not in moving][:1]


def replace(
    layout: Layout, cores: Mapping[str, CoreState], answering: Collection[str]
) -> tuple[Layout, list[Event]]:
    """Gives each pod that must go a successor, and makes its chains wanted there."""
    reasons = dict.fromkeys(_next_outdated(layout, cores, answering), _OUTDATED)
    reasons |= {pod_of(core): state.leaving for core, state in cores.items() if state.leaving}
    made = []
    for pod in sorted(reasons.keys() & _wanted_pods(layout)) if reasons else ():
        pool, successor = layout.pools[pod], f"{layout.prefix}-{layout.next_core}"
        names = dict(zip(cores_in(pod, pool), cores_in(successor, pool), strict=True))
        moved = {
            name: entry.wanting(wanted)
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
    """Makes an Event for each chain that must move without a handover, and so loses its flows.

    That is so when the old pod is dead, or when its successor cannot start. A pod that is only
    outdated gives way to a successor that lacks a CPU. It runs on if the successor fails otherwise.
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
            # Only an extra replica is stuck, so the chain goes back to its reserved cores.
            wanted = wanted.model_copy(update={"shares": wanted.home})
            entries[name] = entry.wanting(wanted)
        elif entry.live and entry.live.placed != wanted:
            whys = [f"{core} does not answer" for core in old if core not in answering]
            whys += [f"{core} {problems[core].message}" for core in stuck]
            if whys:
                text = f"The flow state on {pod_of(old[0])} is lost, since core {whys[0]}"
                made.append(Event(NO_HANDOVER, text, (name,)))
    return layout.with_chains(layout.chains | entries) if entries else layout, made
