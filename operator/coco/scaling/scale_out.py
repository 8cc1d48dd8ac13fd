"""Greedy scaling out (paper, section III-B): a replica on the fullest core that has room."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from coco.scaling.model.allocation import Allocation, Move
from coco.scaling.model.topology import Slot
from coco.scaling.thresholds import Thresholds
from coco_elements.protocol.plan import TunnelPlan

# Less than this is not worth a handover, let alone a core.
_LEAST_RELIEF = 0.02
_NOWHERE = ""  # stands for an empty core


class Replica(NamedTuple):
    allocation: Allocation  # with it
    moves: list[Move]
    why_there: str


class _Group(NamedTuple):
    """Steps whose flows leave together."""

    slots: tuple[Slot, ...]
    relief: float  # were all their flows to leave
    divisible: bool


def _candidates(
    allocation: Allocation, core: str, instances: Sequence[str], thresholds: Thresholds
) -> Iterator[list[Slot]]:
    """Each element, then with its neighbours, since two new hops can cost more than it does.

    Ports come last: their peers must be led to the new core.
    """
    topology = allocation.topology
    here = {slot for slot in allocation.on(core) if thresholds.movable(allocation, slot)}
    for allowed in (here - topology.ports, here):
        for instance in instances:
            slots = [slot for slot in topology.users[instance] if slot in allowed]
            yield slots
            for slot in slots:
                runs = (
                    list(run) for _, run in groupby(topology.slots[slot[0]], allowed.__contains__)
                )
                yield next(run for run in runs if slot in run)


def _groups(
    allocation: Allocation, core: str, instances: Sequence[str], thresholds: Thresholds
) -> Iterator[_Group]:
    for slots in dict.fromkeys(map(tuple, _candidates(allocation, core, instances, thresholds))):
        without = allocation.moved(
            Move(s, core, _NOWHERE, allocation.owners[s][core]) for s in slots
        )
        if (relief := allocation.loads[core] - without.loads[core]) < _LEAST_RELIEF:
            continue
        ports = [allocation.topology.steps[s].work for s in slots if s in allocation.topology.ports]
        # A port without a remote answers whoever sent to it, which only one replica would know.
        lone_port = len(slots) == 1 and all(isinstance(p, TunnelPlan) and p.remote for p in ports)
        yield _Group(slots, relief, not ports or lone_port)


def _moves(
    allocation: Allocation, group: _Group, core: str, target: str, part: float, round_up: bool
) -> list[Move]:
    """A chain's steps give up the same flows; first those that pass the target anyway."""
    mine: dict[str, int] = defaultdict(int)
    there: dict[str, int] = defaultdict(int)
    for slot in group.slots:
        mine[slot[0]] |= allocation.owners[slot][core]
        for neighbour in allocation.topology.beside[slot]:
            there[slot[0]] |= allocation.owners[neighbour].get(target, 0)
    picked = {
        chain: allocation.traffic[chain].spread.pick(buckets, part, there[chain], round_up)
        for chain, buckets in mine.items()
    }
    moves = (Move(s, core, target, picked[s[0]] & allocation.owners[s][core]) for s in group.slots)
    return [move for move in moves if move.buckets]


def _all_the_excess(
    allocation: Allocation, group: _Group, core: str, target: str, thresholds: Thresholds
) -> tuple[Allocation, list[Move]] | None:
    part = (allocation.loads[core] - thresholds.low) / group.relief if group.divisible else 1
    while True:
        after = allocation.moved(
            moves := _moves(allocation, group, core, target, part, round_up=True)
        )
        if not thresholds.admits(allocation, after):
            return None
        if after.loads[core] <= thresholds.low:
            return after, moves
        if part >= 1:
            return None
        part = part * 1.2 + 0.01


def _what_fits(
    allocation: Allocation, group: _Group, core: str, target: str, thresholds: Thresholds
) -> tuple[Allocation, list[Move]] | None:
    """At least half, if that fits, so that both cores have room to grow."""
    part = min(1, max(0.5, (allocation.loads[core] - thresholds.low) / group.relief + 0.02))
    part = part if group.divisible else 1
    for attempt in range(6 if group.divisible else 1):
        after = allocation.moved(
            moves := _moves(allocation, group, core, target, part, not attempt)
        )
        if thresholds.admits(allocation, after):
            helps = allocation.loads[core] - after.loads[core] >= _LEAST_RELIEF
            return (after, moves) if helps else None
        before = allocation.loads.get(target, 0)
        fitting = (thresholds.low - before) / max(after.loads[target] - before, 1e-9)
        part *= 0.98 * fitting if 0 < fitting < 1 else 0.5
    return None


def next_replica(
    allocation: Allocation,
    core: str,
    instances: Sequence[str],
    thresholds: Thresholds,
    new_core: str | None,
    greedy: bool,
) -> Replica | None:
    """One replica that relieves the core, wholly if one can. `instances` has the culprit first.

    `new_core` is None at the budget's end. Without `greedy`, running cores are never used.
    """
    excess = allocation.loads[core] - thresholds.low
    groups = list(_groups(allocation, core, instances, thresholds))
    enough = [group for group in groups if group.relief >= excess]
    groups = enough + sorted((g for g in groups if g.relief < excess), key=lambda g: -g.relief)
    targets = sorted(
        thresholds.targets(allocation, core) if greedy else (), key=lambda c: -allocation.loads[c]
    )
    for group in enough:
        # The target pays at least about what the source is spared.
        least = (excess if group.divisible else group.relief) / 2
        for target in (t for t in targets if allocation.loads[t] + least <= thresholds.low):
            if found := _all_the_excess(allocation, group, core, target, thresholds):
                return Replica(*found, "the fullest core with room")
    if new_core:
        places = {new_core: "a new core"}
    else:
        open_cores = [
            t for t in targets[::-1] if allocation.loads[t] + _LEAST_RELIEF < thresholds.low
        ]
        places = dict.fromkeys(open_cores, "a core with room for a part")
    for target, why in places.items():
        for group in groups:
            if found := _what_fits(allocation, group, core, target, thresholds):
                return Replica(*found, why)
    return None
