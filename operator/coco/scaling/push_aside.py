"""Push-aside scaling up (paper, section III-A): frees CPU by moving elements to adjacent cores.

The paper considers only the overloaded element's chains, and only their outermost elements on the
core. Here every chain on the core is considered, and an element that becomes outermost through a
move may move too. The moves are found by beam search.
"""

from collections.abc import Iterator
from typing import NamedTuple

from coco.scaling.model.allocation import Allocation, Move
from coco.scaling.thresholds import Thresholds

# The width of the beam: how many sets of moves of each size are extended. Only a crowded core has
# more.
_WIDTH = 64


class Push(NamedTuple):
    instance: str
    target: str


class PushAsideResult(NamedTuple):
    allocation: Allocation
    pushes: tuple[Push, ...]


def _borders(
    allocation: Allocation, core: str, thresholds: Thresholds
) -> Iterator[tuple[Push, list[Move]]]:
    """Step 2: yields the moves of the instances that have a neighbour on another core.

    A shared element moves for all its chains at once.
    """
    topology, targets = allocation.topology, thresholds.targets(allocation, core)
    for instance in dict.fromkeys(topology.instances[slot] for slot in allocation.on(core)):
        owned = {
            s: allocation.owners[s][core]
            for s in topology.users[instance]
            if core in allocation.owners[s]
        }
        if not all(thresholds.movable(allocation, slot) for slot in owned):
            continue
        adjacent = (
            other
            for slot, buckets in owned.items()
            for neighbour in topology.adjacent_slots[slot]
            for other, their_buckets in allocation.owners[neighbour].items()
            if their_buckets & buckets and other in targets
        )
        for target in dict.fromkeys(adjacent):
            yield Push(instance, target), [Move(s, core, target, b) for s, b in owned.items()]


def push_aside(
    allocation: Allocation, core: str, bottleneck: str, thresholds: Thresholds
) -> PushAsideResult | str:
    """Returns the fewest moves that relieve the core, or else the reason why none do."""
    # Step 1: moving others does not help an element that needs more than a whole core.
    if (need := allocation.need_on(bottleneck, core)) > thresholds.low:
        return f"{bottleneck} alone needs {need:.0%} of a core"

    def preference(found: PushAsideResult) -> tuple[int, bool, float, float]:
        instances = [push.instance for push in found.pushes]
        topology = allocation.topology
        ports = sum(topology.users[instance][0] in topology.ports for instance in instances)
        busiest = max(found.allocation.loads[c] for c in (core, *(p.target for p in found.pushes)))
        return ports, bottleneck in instances, round(found.allocation.crossing, 6), busiest

    level, full, least = [PushAsideResult(allocation, ())], [], None
    while level:
        deeper: dict[frozenset[Push], PushAsideResult] = {}
        for before, pushes in level:
            for push, moves in _borders(before, core, thresholds):
                if (key := frozenset((*pushes, push))) in deeper:
                    continue
                # Step 3: all that moves to one core must fit there, including the links.
                if thresholds.admits(allocation, after := before.moved(moves)):
                    deeper[key] = PushAsideResult(after, (*pushes, push))
                elif not pushes:
                    full.append(f"{push.target} has no room for {push.instance}")
        level = sorted(deeper.values(), key=lambda found: found.allocation.loads[core])
        # Step 4: the remaining load decides, so CPU that was idle on the core counts too.
        if enough := [found for found in level if found.allocation.loads[core] <= thresholds.low]:
            return min(enough, key=preference)
        if level:
            least = min(least or allocation.loads[core], level[0].allocation.loads[core])
        level = level[:_WIDTH]
    if least is not None:
        return f"moving all that fits on adjacent cores would leave {core} at {least:.0%}"
    return ", ".join(full[:3]) or f"nothing that can move from {core} borders on another core"
