"""Scaling in, which the paper lacks: merge replicas, and return to the placer's placement."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from coco.scaling.model.allocation import Allocation, Move
from coco.scaling.model.topology import Slot
from coco.scaling.thresholds import Thresholds


def _guests(allocation: Allocation, slot: Slot, core: str) -> int:
    return allocation.owners[slot].get(core, 0) & ~allocation.topology.home[slot].get(core, 0)


def _merges(
    allocation: Allocation, slots: Sequence[Slot], core: str, thresholds: Thresholds
) -> Iterator[list[Move]]:
    """Ways for these replicas to leave: home, or into other replicas of theirs."""
    topology = allocation.topology
    guests = {slot: buckets for slot in slots if (buckets := _guests(allocation, slot, core))}
    if not guests:
        return
    homeward = [
        Move(slot, core, home, buckets & theirs)
        for slot, buckets in guests.items()
        for home, theirs in topology.home[slot].items()
        if buckets & theirs
    ]
    if not any(move.target in thresholds.broken for move in homeward):
        yield homeward
    if any(guests[slot] != allocation.owners[slot][core] for slot in guests):
        return  # The replica would stay, so nothing would merge.
    siblings = [
        t
        for t in allocation.owners[next(iter(guests))]
        if t != core
        and t not in thresholds.broken
        and all(t in allocation.owners[s] for s in guests)
    ]
    for target in sorted(
        siblings, key=lambda t: (t not in topology.home_cores, -allocation.loads[t])
    ):
        # A core that could be given back takes only from another such core.
        if target in topology.home_cores or core not in topology.home_cores:
            yield [Move(slot, core, target, buckets) for slot, buckets in guests.items()]


def _merge(
    allocation: Allocation, slots: Sequence[Slot], core: str, thresholds: Thresholds
) -> Allocation:
    ways = _merges(allocation, slots, core, thresholds)
    tried = (
        allocation.moved(moves) for moves in ways if not allocation.overfills(moves, thresholds.low)
    )
    return next((after for after in tried if thresholds.admits(allocation, after)), allocation)


def _go_home(allocation: Allocation, chains: Sequence[str], thresholds: Thresholds) -> Allocation:
    homes = (
        allocation.topology.home[slot]
        for chain in chains
        for slot in allocation.topology.slots[chain]
    )
    if not chains or any(core in thresholds.broken for owners in homes for core in owners):
        return allocation
    return (
        after if thresholds.admits(allocation, after := allocation.at_home(chains)) else allocation
    )


def _one_round(allocation: Allocation, thresholds: Thresholds) -> Allocation:
    away = [chain for chain in allocation.displaced_chains() if chain not in thresholds.frozen]
    if (home := _go_home(allocation, away, thresholds)) is not allocation:
        return home
    for chain in away if len(away) > 1 else ():
        allocation = _go_home(allocation, [chain], thresholds)
    home_cores, loads = allocation.topology.home_cores, allocation.loads
    for core in sorted(allocation.pools, key=lambda core: (core in home_cores, loads[core])):
        guests = [s for s in allocation.on(core) if s[0] in away and _guests(allocation, s, core)]
        for _, of_one_chain in groupby(guests, lambda slot: slot[0]):
            allocation = _merge(allocation, slots := list(of_one_chain), core, thresholds)
            for slot in slots if len(slots) > 1 else ():
                allocation = _merge(allocation, [slot], core, thresholds)
    return allocation


def scale_in(allocation: Allocation, thresholds: Thresholds) -> Allocation:
    """Makes all the merges that leave every core room. With none, it returns its argument."""
    # One merge can make room for another. Each removes a replica or takes flows home, so it ends.
    while (after := _one_round(allocation, thresholds)) is not allocation:
        allocation = after
    return allocation


def reclaim(allocation: Allocation, thresholds: Thresholds, surplus: int) -> Allocation:
    """Sends chains home that stand in the way of a reservation, which always comes first.

    `surplus` is the number of cores to give back, so that reserved ones can start.
    """
    extra = sorted(
        allocation.cores() - allocation.topology.home_cores,
        key=lambda core: (allocation.loads[core], core),
    )
    for core in extra[:surplus]:
        allocation = allocation.at_home({slot[0] for slot in allocation.on(core)})
    while True:
        crowded = [
            core for core, load in allocation.reserved.loads.items() if load > thresholds.high
        ]
        slots = (s for core in crowded for s in allocation.on(core) if _guests(allocation, s, core))
        if not (slot := next(slots, None)):
            return allocation
        allocation = allocation.at_home([slot[0]])
