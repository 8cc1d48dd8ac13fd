"""Scaling in, which the paper lacks: merges replicas and returns chains to their reserved cores."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from coco.scaling.model.allocation import Allocation, Move
from coco.scaling.model.topology import Slot
from coco.scaling.thresholds import Thresholds


def _displaced_buckets(allocation: Allocation, slot: Slot, core: str) -> int:
    """Returns the buckets that the core owns although the placer put them elsewhere."""
    reserved = allocation.topology.reserved_owners[slot].get(core, 0)
    return allocation.owners[slot].get(core, 0) & ~reserved


def _merges(
    allocation: Allocation, slots: Sequence[Slot], core: str, thresholds: Thresholds
) -> Iterator[list[Move]]:
    """Yields ways to empty these replicas: back to their reserved cores, or into other replicas."""
    topology = allocation.topology
    displaced = {
        slot: buckets for slot in slots if (buckets := _displaced_buckets(allocation, slot, core))
    }
    if not displaced:
        return
    returns = [
        Move(slot, core, owner, buckets & their_buckets)
        for slot, buckets in displaced.items()
        for owner, their_buckets in topology.reserved_owners[slot].items()
        if buckets & their_buckets
    ]
    if not any(move.target in thresholds.broken for move in returns):
        yield returns
    if any(displaced[slot] != allocation.owners[slot][core] for slot in displaced):
        return  # The replica would stay, so nothing would merge.
    other_replicas = [
        t
        for t in allocation.owners[next(iter(displaced))]
        if t != core
        and t not in thresholds.broken
        and all(t in allocation.owners[s] for s in displaced)
    ]
    for target in sorted(
        other_replicas, key=lambda t: (t not in topology.reserved_cores, -allocation.loads[t])
    ):
        # Nothing moves from a reserved core to one that could otherwise be released.
        if target in topology.reserved_cores or core not in topology.reserved_cores:
            yield [Move(slot, core, target, buckets) for slot, buckets in displaced.items()]


def _merge(
    allocation: Allocation, slots: Sequence[Slot], core: str, thresholds: Thresholds
) -> Allocation:
    """Makes the first merge that fits. If none does, it returns its argument."""
    options = _merges(allocation, slots, core, thresholds)
    tried = (
        allocation.moved(moves)
        for moves in options
        if not allocation.overfills(moves, thresholds.low)
    )
    return next((after for after in tried if thresholds.admits(allocation, after)), allocation)


def _return_chains(
    allocation: Allocation, chains: Sequence[str], thresholds: Thresholds
) -> Allocation:
    """Returns all these chains to their reserved cores if they fit there, and otherwise none."""
    reservations = (
        allocation.topology.reserved_owners[slot]
        for chain in chains
        for slot in allocation.topology.slots[chain]
    )
    if not chains or any(core in thresholds.broken for owners in reservations for core in owners):
        return allocation
    after = allocation.returned_to_reservation(chains)
    return after if thresholds.admits(allocation, after) else allocation


def _one_round(allocation: Allocation, thresholds: Thresholds) -> Allocation:
    """Tries to return all chains at once, then each chain, and then to merge single replicas."""
    chains = [chain for chain in allocation.displaced_chains() if chain not in thresholds.frozen]
    if (returned := _return_chains(allocation, chains, thresholds)) is not allocation:
        return returned
    for chain in chains if len(chains) > 1 else ():
        allocation = _return_chains(allocation, [chain], thresholds)
    reserved_cores, loads = allocation.topology.reserved_cores, allocation.loads
    for core in sorted(allocation.pools, key=lambda core: (core in reserved_cores, loads[core])):
        displaced = [
            s
            for s in allocation.on(core)
            if s[0] in chains and _displaced_buckets(allocation, s, core)
        ]
        for _, of_one_chain in groupby(displaced, lambda slot: slot[0]):
            allocation = _merge(allocation, slots := list(of_one_chain), core, thresholds)
            for slot in slots if len(slots) > 1 else ():
                allocation = _merge(allocation, [slot], core, thresholds)
    return allocation


def scale_in(allocation: Allocation, thresholds: Thresholds) -> Allocation:
    """Makes every merge that overloads no core. If there is none, it returns its argument."""
    # One merge can make another fit. The loop ends, since each merge removes a replica or returns
    # buckets to their reserved core.
    while (after := _one_round(allocation, thresholds)) is not allocation:
        allocation = after
    return allocation


def reclaim(allocation: Allocation, thresholds: Thresholds, surplus: int) -> Allocation:
    """Moves back the chains that use CPU which another chain has reserved.

    `surplus` is the number of cores that must be released so that reserved cores can start.
    """
    extra = sorted(
        allocation.cores() - allocation.topology.reserved_cores,
        key=lambda core: (allocation.loads[core], core),
    )
    for core in extra[:surplus]:
        allocation = allocation.returned_to_reservation({slot[0] for slot in allocation.on(core)})
    while True:
        crowded = [
            core for core, load in allocation.reserved.loads.items() if load > thresholds.high
        ]
        slots = (
            s
            for core in crowded
            for s in allocation.on(core)
            if _displaced_buckets(allocation, s, core)
        )
        if not (slot := next(slots, None)):
            return allocation
        allocation = allocation.returned_to_reservation([slot[0]])
