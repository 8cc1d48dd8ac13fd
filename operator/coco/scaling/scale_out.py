"""Greedy scaling out (paper, section III-B): adds a replica on the fullest core that it fits."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from coco.scaling.model.allocation import Allocation, Move
from coco.scaling.model.topology import Slot
from coco.scaling.thresholds import Thresholds
from coco_elements.protocol.plan import PodsPlan, TunnelPlan, Work

# A move that saves less of a core than this is not worth a handover.
_MIN_LOAD_SAVED = 0.02
_EMPTY_CORE = ""  # the name of an imaginary core, for trying a move


class Replica(NamedTuple):
    """A new replica, and the moves that make it."""

    allocation: Allocation  # after the moves
    moves: list[Move]
    target_reason: str  # why that core was chosen, for the Event


class _Group(NamedTuple):
    """Steps that give up the same flows at the same time."""

    slots: tuple[Slot, ...]
    load_saved: float  # on the source core, if all their flows moved
    divisible: bool


def _candidates(
    allocation: Allocation, core: str, instances: Sequence[str], thresholds: Thresholds
) -> Iterator[list[Slot]]:
    """Yields the sets of steps that could be replicated, in order of preference.

    Each element comes alone and then with its neighbours, since two new hops can cost more than the
    element does. Ports come last, since their peers' traffic must be redirected.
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


def _can_have_replicas(port: Work) -> bool:
    """Only one replica would know what a port has learnt: its last sender, or its next hops."""
    if isinstance(port, PodsPlan):
        return not port.gateway
    return isinstance(port, TunnelPlan) and bool(port.remote)


def _groups(
    allocation: Allocation, core: str, instances: Sequence[str], thresholds: Thresholds
) -> Iterator[_Group]:
    for slots in dict.fromkeys(map(tuple, _candidates(allocation, core, instances, thresholds))):
        without = allocation.moved(
            Move(s, core, _EMPTY_CORE, allocation.owners[s][core]) for s in slots
        )
        if (load_saved := allocation.loads[core] - without.loads[core]) < _MIN_LOAD_SAVED:
            continue
        ports = [allocation.topology.steps[s].work for s in slots if s in allocation.topology.ports]
        lone_port = len(slots) == 1 and all(map(_can_have_replicas, ports))
        yield _Group(slots, load_saved, not ports or lone_port)


def _moves(
    allocation: Allocation, group: _Group, core: str, target: str, portion: float, round_up: bool
) -> list[Move]:
    """Returns moves for a portion of the group's traffic.

    All steps of a chain give up the same buckets, and first those that already pass through the
    target.
    """
    owned: dict[str, int] = defaultdict(int)
    on_target: dict[str, int] = defaultdict(int)
    for slot in group.slots:
        owned[slot[0]] |= allocation.owners[slot][core]
        for neighbour in allocation.topology.adjacent_slots[slot]:
            on_target[slot[0]] |= allocation.owners[neighbour].get(target, 0)
    picked = {
        chain: allocation.traffic[chain].weights.pick(buckets, portion, on_target[chain], round_up)
        for chain, buckets in owned.items()
    }
    moves = (Move(s, core, target, picked[s[0]] & allocation.owners[s][core]) for s in group.slots)
    return [move for move in moves if move.buckets]


def _move_all_excess(
    allocation: Allocation, group: _Group, core: str, target: str, thresholds: Thresholds
) -> tuple[Allocation, list[Move]] | None:
    """Moves enough traffic to relieve the core, or returns None if the target cannot take it."""
    portion = (allocation.loads[core] - thresholds.low) / group.load_saved if group.divisible else 1
    while True:
        moves = _moves(allocation, group, core, target, portion, round_up=True)
        after = allocation.moved(moves)
        if not thresholds.admits(allocation, after):
            return None
        if after.loads[core] <= thresholds.low:
            return after, moves
        if portion >= 1:
            return None
        portion = portion * 1.2 + 0.01


def _move_what_fits(
    allocation: Allocation, group: _Group, core: str, target: str, thresholds: Thresholds
) -> tuple[Allocation, list[Move]] | None:
    """Moves as much of the excess as the target can take.

    It moves at least half of the traffic if that fits, so that the load can grow on both cores.
    """
    portion = min(1, max(0.5, (allocation.loads[core] - thresholds.low) / group.load_saved + 0.02))
    portion = portion if group.divisible else 1
    for attempt in range(6 if group.divisible else 1):
        moves = _moves(allocation, group, core, target, portion, round_up=not attempt)
        after = allocation.moved(moves)
        if thresholds.admits(allocation, after):
            helps = allocation.loads[core] - after.loads[core] >= _MIN_LOAD_SAVED
            return (after, moves) if helps else None
        before = allocation.loads.get(target, 0)
        fitting = (thresholds.low - before) / max(after.loads[target] - before, 1e-9)
        portion *= 0.98 * fitting if 0 < fitting < 1 else 0.5
    return None


def next_replica(
    allocation: Allocation,
    core: str,
    instances: Sequence[str],
    thresholds: Thresholds,
    new_core: str | None,
    greedy: bool,
) -> Replica | None:
    """Returns one replica that relieves the core, completely if possible.

    `instances` starts with the bottleneck. `new_core` is None when the budget is used up. Without
    `greedy`, a replica never goes to a running core.
    """
    excess = allocation.loads[core] - thresholds.low
    groups = list(_groups(allocation, core, instances, thresholds))
    enough = [group for group in groups if group.load_saved >= excess]
    too_small = [group for group in groups if group.load_saved < excess]
    groups = enough + sorted(too_small, key=lambda group: -group.load_saved)
    targets = sorted(
        thresholds.targets(allocation, core) if greedy else (), key=lambda c: -allocation.loads[c]
    )
    for group in enough:
        # The target gains roughly what the source saves, so fuller cores need not be tried.
        least = (excess if group.divisible else group.load_saved) / 2
        for target in (t for t in targets if allocation.loads[t] + least <= thresholds.low):
            if found := _move_all_excess(allocation, group, core, target, thresholds):
                return Replica(*found, "the fullest core with room")
    if new_core:
        places = {new_core: "a new core"}
    else:
        open_cores = [
            t for t in targets[::-1] if allocation.loads[t] + _MIN_LOAD_SAVED < thresholds.low
        ]
        places = dict.fromkeys(open_cores, "a core with room for some of the load")
    for target, why in places.items():
        for group in groups:
            if found := _move_what_fits(allocation, group, core, target, thresholds):
                return Replica(*found, why)
    return None
