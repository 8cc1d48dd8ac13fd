"""Push-aside scaling up (paper, section III-A): make room by moving elements to the next core.

The paper looks only at the overloaded element's chains, and only at their outermost elements.
Here every chain on the core counts, and an element that a move lays bare may follow it.
"""

from collections.abc import Iterator
from typing import NamedTuple

from coco.scaling.model.allocation import Allocation, Move
from coco.scaling.thresholds import Thresholds

# How many sets of moves of one size are taken further. Only a crowded core has more.
_WIDTH = 64


class Push(NamedTuple):
    instance: str
    target: str


class Pushed(NamedTuple):
    allocation: Allocation
    pushes: tuple[Push, ...]


def _borders(
    allocation: Allocation, core: str, thresholds: Thresholds
) -> Iterator[tuple[Push, list[Move]]]:
    """Step 2: what has a neighbour on another core. A shared element takes all its chains."""
    topology, targets = allocation.topology, thresholds.targets(allocation, core)
    for instance in dict.fromkeys(topology.instances[slot] for slot in allocation.on(core)):
        mine = {
            s: allocation.owners[s][core]
            for s in topology.users[instance]
            if core in allocation.owners[s]
        }
        if not all(thresholds.movable(allocation, slot) for slot in mine):
            continue
        adjacent = (
            other
            for slot, buckets in mine.items()
            for neighbour in topology.beside[slot]
            for other, theirs in allocation.owners[neighbour].items()
            if theirs & buckets and other in targets
        )
        for target in dict.fromkeys(adjacent):
            yield Push(instance, target), [Move(s, core, target, b) for s, b in mine.items()]


def push_aside(
    allocation: Allocation, core: str, culprit: str, thresholds: Thresholds
) -> Pushed | str:
    """The fewest moves that relieve the core, or why there are none."""
    # Step 1: moving others is no use to an element that needs more than the core.
    if (need := allocation.need_on(culprit, core)) > thresholds.low:
        return f"{culprit} alone needs {need:.0%} of a core"

    def preference(found: Pushed) -> tuple[int, bool, float, float]:
        instances = [push.instance for push in found.pushes]
        ports = sum(
            allocation.topology.users[instance][0] in allocation.topology.ports
            for instance in instances
        )
        busiest = max(found.allocation.loads[c] for c in (core, *(p.target for p in found.pushes)))
        return ports, culprit in instances, round(found.allocation.crossing, 6), busiest

    level, full, least = [Pushed(allocation, ())], [], None
    while level:
        deeper: dict[frozenset[Push], Pushed] = {}
        for before, pushes in level:
            for push, moves in _borders(before, core, thresholds):
                if (key := frozenset((*pushes, push))) in deeper:
                    continue
                # Step 3: all that goes to one neighbour must fit there together, links included.
                if thresholds.admits(allocation, after := before.moved(moves)):
                    deeper[key] = Pushed(after, (*pushes, push))
                elif not pushes:
                    full.append(f"{push.target} has no room for {push.instance}")
        level = sorted(deeper.values(), key=lambda found: found.allocation.loads[core])
        # Step 4: what counts is the load that stays, so what was idle on the core counts too.
        if enough := [found for found in level if found.allocation.loads[core] <= thresholds.low]:
            return min(enough, key=preference)
        if level:
            least = min(least or allocation.loads[core], level[0].allocation.loads[core])
        level = level[:_WIDTH]
    if least is not None:
        return f"moving all that fits next door would leave {core} at {least:.0%}"
    return ", ".join(full[:3]) or f"nothing that can move from {core} borders on another core"
