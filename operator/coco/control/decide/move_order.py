"""Orders moves, so that a chain goes to a core only after those that leave it have made room."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from coco.control.layout import ChainEntry, Layout
from coco.placement.assignment import Assignment, cores_of
from coco.placement.cost_model import SLACK
from coco.scaling.model.allocation import Allocation
from coco.scaling.thresholds import Thresholds

Loads = Mapping[str, float]


def _loads(layout: Layout, placed: Assignment) -> Loads:
    """The CPU that a chain reserves on each core, its links included."""
    pools = {core: layout.pools[core] for core in cores_of(placed.shares)}
    return Allocation.at_declared_load({placed.chain.name: placed}, pools, layout.model).loads


def _held(layout: Layout, entry: ChainEntry) -> Loads:
    """The CPU that a chain has now. In a handover, it needs the larger of its two routes'."""
    found: dict[str, float] = defaultdict(float)
    for live in filter(None, (entry.previous, entry.live)):
        for core, load in _loads(layout, live.placed).items():
            found[core] = max(found[core], load)
    return found


def may_move(layout: Layout, entries: Mapping[str, ChainEntry], ready: Collection[str]) -> set[str]:
    """Those of the `ready` chains that can go to where they are wanted, now.

    Chains that each wait for the other to leave swap places in one step.
    """
    leaving = {
        core
        for entry in entries.values()
        if entry.previous or (entry.live and entry.live.placed != entry.wanted)
        for core in entry.running_cores
    }
    contested = leaving & {core for name in ready for core in cores_of(entries[name].wanted.shares)}
    if not contested:
        return set(ready)
    near = {name: entry for name, entry in entries.items() if entry.cores & contested}
    held = {name: _held(layout, entry) for name, entry in near.items()}
    wanted = {name: _loads(layout, entry.wanted) for name, entry in near.items()}
    high, now, limits = Thresholds.of(layout.model).high, {}, {}
    for core in contested:
        now[core] = sum(loads.get(core, 0) for loads in held.values())
        # If the core will end up above the threshold anyway, waiting for less would never end.
        limits[core] = max(high, sum(loads.get(core, 0) for loads in wanted.values()) + SLACK)

    def change(name: str, core: str) -> float:
        return wanted[name].get(core, 0) - held[name].get(core, 0)

    def gains(name: str) -> list[str]:
        return [core for core in wanted[name] if core in contested and change(name, core) > SLACK]

    blocked = []
    for name in (name for name in ready if name in near):
        if all(now[core] + change(name, core) <= limits[core] for core in gains(name)):
            now |= {core: now[core] + change(name, core) for core in gains(name)}
        else:
            blocked.append(name)
    swapped = list(blocked)
    while full := {
        core
        for core in {core for name in swapped for core in gains(name)}
        if now[core] + sum(change(name, core) for name in swapped) > limits[core]
    }:
        swapped = [name for name in swapped if full.isdisjoint(gains(name))]
    return set(ready).difference(blocked).union(swapped)
