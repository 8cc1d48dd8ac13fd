"""Scaling in, which the paper lacks: merge replicas, and return to the placer's placement."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from coco.scaling.model.allocation import Draft, Move
from coco.scaling.model.topology import Slot
from coco.scaling.thresholds import Room


def _guests(draft: Draft, slot: Slot, core: str) -> int:
    return draft.owners[slot].get(core, 0) & ~draft.scene.home[slot].get(core, 0)


def _merges(draft: Draft, slots: Sequence[Slot], core: str, room: Room) -> Iterator[list[Move]]:
    """Ways for these replicas to leave: home, or into other replicas of theirs."""
    scene = draft.scene
    guests = {slot: buckets for slot in slots if (buckets := _guests(draft, slot, core))}
    if not guests:
        return
    homeward = [
        Move(slot, core, home, buckets & theirs)
        for slot, buckets in guests.items()
        for home, theirs in scene.home[slot].items()
        if buckets & theirs
    ]
    if not any(move.target in room.broken for move in homeward):
        yield homeward
    if any(guests[slot] != draft.owners[slot][core] for slot in guests):
        return  # The replica would stay, so nothing would merge.
    siblings = [
        t
        for t in draft.owners[next(iter(guests))]
        if t != core and t not in room.broken and all(t in draft.owners[s] for s in guests)
    ]
    for target in sorted(siblings, key=lambda t: (t not in scene.home_cores, -draft.loads[t])):
        # A core that could be given back takes only from another such core.
        if target in scene.home_cores or core not in scene.home_cores:
            yield [Move(slot, core, target, buckets) for slot, buckets in guests.items()]


def _merge(draft: Draft, slots: Sequence[Slot], core: str, room: Room) -> Draft:
    ways = _merges(draft, slots, core, room)
    tried = (draft.moved(moves) for moves in ways if not draft.overfills(moves, room.low))
    return next((after for after in tried if room.admits(draft, after)), draft)


def _go_home(draft: Draft, chains: Sequence[str], room: Room) -> Draft:
    homes = (draft.scene.home[slot] for chain in chains for slot in draft.scene.slots[chain])
    if not chains or any(core in room.broken for owners in homes for core in owners):
        return draft
    return after if room.admits(draft, after := draft.at_home(chains)) else draft


def _one_round(draft: Draft, room: Room) -> Draft:
    away = [chain for chain in draft.away() if chain not in room.frozen]
    if (home := _go_home(draft, away, room)) is not draft:
        return home
    for chain in away if len(away) > 1 else ():
        draft = _go_home(draft, [chain], room)
    home_cores, loads = draft.scene.home_cores, draft.loads
    for core in sorted(draft.pools, key=lambda core: (core in home_cores, loads[core])):
        guests = [s for s in draft.on(core) if s[0] in away and _guests(draft, s, core)]
        for _, of_one_chain in groupby(guests, lambda slot: slot[0]):
            draft = _merge(draft, slots := list(of_one_chain), core, room)
            for slot in slots if len(slots) > 1 else ():
                draft = _merge(draft, [slot], core, room)
    return draft


def scale_in(draft: Draft, room: Room) -> Draft:
    """All the merges that leave every core room. Returns `draft` itself when there are none."""
    # One merge can make room for another. Each removes a replica or takes flows home, so it ends.
    while (after := _one_round(draft, room)) is not draft:
        draft = after
    return draft


def reclaim(draft: Draft, room: Room, surplus: int) -> Draft:
    """Sends chains home that stand in the way of a reservation, which always comes first.

    `surplus` is the number of cores to give back, so that reserved ones can start.
    """
    extra = sorted(
        draft.cores() - draft.scene.home_cores, key=lambda core: (draft.loads[core], core)
    )
    for core in extra[:surplus]:
        draft = draft.at_home({slot[0] for slot in draft.on(core)})
    while True:
        crowded = [core for core, load in draft.reserved.loads.items() if load > room.high]
        slots = (s for core in crowded for s in draft.on(core) if _guests(draft, s, core))
        if not (slot := next(slots, None)):
            return draft
        draft = draft.at_home([slot[0]])
