"""Push-aside scaling up (paper, section III-A): make room by moving elements to the next core.

The paper looks only at the overloaded element's chains, and only at their outermost elements.
Here every chain on the core counts, and an element that a move lays bare may follow it.
"""

from collections.abc import Iterator
from typing import NamedTuple

from coco.scaling.model.allocation import Draft, Move
from coco.scaling.thresholds import Room

# How many sets of moves of one size are taken further. Only a crowded core has more.
_WIDTH = 64


class Push(NamedTuple):
    title: str
    target: str


class Pushed(NamedTuple):
    draft: Draft
    pushes: tuple[Push, ...]


def _borders(draft: Draft, core: str, room: Room) -> Iterator[tuple[Push, list[Move]]]:
    """Step 2: what has a neighbour on another core. A shared element takes all its chains."""
    scene, targets = draft.scene, room.targets(draft, core)
    for title in dict.fromkeys(scene.titles[slot] for slot in draft.on(core)):
        mine = {s: draft.owners[s][core] for s in scene.users[title] if core in draft.owners[s]}
        if not all(room.movable(draft, slot) for slot in mine):
            continue
        adjacent = (
            other
            for slot, buckets in mine.items()
            for neighbour in scene.beside[slot]
            for other, theirs in draft.owners[neighbour].items()
            if theirs & buckets and other in targets
        )
        for target in dict.fromkeys(adjacent):
            yield Push(title, target), [Move(s, core, target, b) for s, b in mine.items()]


def push_aside(draft: Draft, core: str, culprit: str, room: Room) -> Pushed | str:
    """The fewest moves that relieve the core, or why there are none."""
    # Step 1: moving others is no use to an element that needs more than the core.
    if (need := draft.need_on(culprit, core)) > room.low:
        return f"{culprit} alone needs {need:.0%} of a core"

    def preference(found: Pushed) -> tuple[int, bool, float, float]:
        titles = [push.title for push in found.pushes]
        ports = sum(draft.scene.users[title][0] in draft.scene.ports for title in titles)
        busiest = max(found.draft.loads[c] for c in (core, *(p.target for p in found.pushes)))
        return ports, culprit in titles, round(found.draft.crossing, 6), busiest

    level, full, least = [Pushed(draft, ())], [], None
    while level:
        deeper: dict[frozenset[Push], Pushed] = {}
        for before, pushes in level:
            for push, moves in _borders(before, core, room):
                if (key := frozenset((*pushes, push))) in deeper:
                    continue
                # Step 3: all that goes to one neighbour must fit there together, links included.
                if room.admits(draft, after := before.moved(moves)):
                    deeper[key] = Pushed(after, (*pushes, push))
                elif not pushes:
                    full.append(f"{push.target} has no room for {push.title}")
        level = sorted(deeper.values(), key=lambda found: found.draft.loads[core])
        # Step 4: what counts is the load that stays, so what was idle on the core counts too.
        if enough := [found for found in level if found.draft.loads[core] <= room.low]:
            return min(enough, key=preference)
        if level:
            least = min(least or draft.loads[core], level[0].draft.loads[core])
        level = level[:_WIDTH]
    if least is not None:
        return f"moving all that fits next door would leave {core} at {least:.0%}"
    return ", ".join(full[:3]) or f"nothing that can move from {core} borders on another core"
