"""Greedy scaling out (paper, section III-B): a replica on the fullest core that has room."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from coco.scaling.model.allocation import Draft, Move
from coco.scaling.model.topology import Slot
from coco.scaling.thresholds import Room
from coco_elements.protocol.plan import TunnelPlan

# Less than this is not worth a handover, let alone a core.
_LEAST_RELIEF = 0.02
_NOWHERE = ""  # stands for an empty core


class Replica(NamedTuple):
    draft: Draft  # with it
    moves: list[Move]
    why_there: str


class _Group(NamedTuple):
    """Steps whose flows leave together."""

    slots: tuple[Slot, ...]
    relief: float  # were all their flows to leave
    divisible: bool


def _candidates(draft: Draft, core: str, titles: Sequence[str], room: Room) -> Iterator[list[Slot]]:
    """Each element, then with its neighbours, since two new hops can cost more than it does.

    Ports come last: their peers must be led to the new core.
    """
    scene = draft.scene
    here = {slot for slot in draft.on(core) if room.movable(draft, slot)}
    for allowed in (here - scene.ports, here):
        for title in titles:
            slots = [slot for slot in scene.users[title] if slot in allowed]
            yield slots
            for slot in slots:
                runs = (list(run) for _, run in groupby(scene.slots[slot[0]], allowed.__contains__))
                yield next(run for run in runs if slot in run)


def _groups(draft: Draft, core: str, titles: Sequence[str], room: Room) -> Iterator[_Group]:
    for slots in dict.fromkeys(map(tuple, _candidates(draft, core, titles, room))):
        without = draft.moved(Move(s, core, _NOWHERE, draft.owners[s][core]) for s in slots)
        if (relief := draft.loads[core] - without.loads[core]) < _LEAST_RELIEF:
            continue
        ports = [draft.scene.steps[s].work for s in slots if s in draft.scene.ports]
        # A port without a remote answers whoever sent to it, which only one replica would know.
        lone_port = len(slots) == 1 and all(isinstance(p, TunnelPlan) and p.remote for p in ports)
        yield _Group(slots, relief, not ports or lone_port)


def _moves(
    draft: Draft, group: _Group, core: str, target: str, part: float, round_up: bool
) -> list[Move]:
    """A chain's steps give up the same flows; first those that pass the target anyway."""
    mine: dict[str, int] = defaultdict(int)
    there: dict[str, int] = defaultdict(int)
    for slot in group.slots:
        mine[slot[0]] |= draft.owners[slot][core]
        for neighbour in draft.scene.beside[slot]:
            there[slot[0]] |= draft.owners[neighbour].get(target, 0)
    picked = {
        chain: draft.traffic[chain].spread.pick(buckets, part, there[chain], round_up)
        for chain, buckets in mine.items()
    }
    moves = (Move(s, core, target, picked[s[0]] & draft.owners[s][core]) for s in group.slots)
    return [move for move in moves if move.buckets]


def _all_the_excess(
    draft: Draft, group: _Group, core: str, target: str, room: Room
) -> tuple[Draft, list[Move]] | None:
    part = (draft.loads[core] - room.low) / group.relief if group.divisible else 1
    while True:
        after = draft.moved(moves := _moves(draft, group, core, target, part, round_up=True))
        if not room.admits(draft, after):
            return None
        if after.loads[core] <= room.low:
            return after, moves
        if part >= 1:
            return None
        part = part * 1.2 + 0.01


def _what_fits(
    draft: Draft, group: _Group, core: str, target: str, room: Room
) -> tuple[Draft, list[Move]] | None:
    """At least half, if that fits, so that both cores have room to grow."""
    part = min(1, max(0.5, (draft.loads[core] - room.low) / group.relief + 0.02))
    part = part if group.divisible else 1
    for attempt in range(6 if group.divisible else 1):
        after = draft.moved(moves := _moves(draft, group, core, target, part, not attempt))
        if room.admits(draft, after):
            helps = draft.loads[core] - after.loads[core] >= _LEAST_RELIEF
            return (after, moves) if helps else None
        before = draft.loads.get(target, 0)
        fitting = (room.low - before) / max(after.loads[target] - before, 1e-9)
        part *= 0.98 * fitting if 0 < fitting < 1 else 0.5
    return None


def next_replica(
    draft: Draft, core: str, titles: Sequence[str], room: Room, new_core: str | None, greedy: bool
) -> Replica | None:
    """One replica that relieves the core, wholly if one can. `titles` has the culprit first.

    `new_core` is None at the budget's end. Without `greedy`, running cores are never used.
    """
    excess = draft.loads[core] - room.low
    groups = list(_groups(draft, core, titles, room))
    enough = [group for group in groups if group.relief >= excess]
    groups = enough + sorted((g for g in groups if g.relief < excess), key=lambda g: -g.relief)
    targets = sorted(room.targets(draft, core) if greedy else (), key=lambda c: -draft.loads[c])
    for group in enough:
        # The target pays at least about what the source is spared.
        least = (excess if group.divisible else group.relief) / 2
        for target in (t for t in targets if draft.loads[t] + least <= room.low):
            if found := _all_the_excess(draft, group, core, target, room):
                return Replica(*found, "the fullest core with room")
    if new_core:
        places = {new_core: "a new core"}
    else:
        open_cores = [t for t in targets[::-1] if draft.loads[t] + _LEAST_RELIEF < room.low]
        places = dict.fromkeys(open_cores, "a core with room for a part")
    for target, why in places.items():
        for group in groups:
            if found := _what_fits(draft, group, core, target, room):
                return Replica(*found, why)
    return None
