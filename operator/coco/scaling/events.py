"""What the scaler saw, did and why, in the words of an Event."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from coco.scaling.model.allocation import Allocation
from coco.scaling.push_aside import Pushed
from coco.scaling.scale_out import Replica
from coco_elements.protocol.plan import BUCKETS

PUSH_ASIDE, SCALE_OUT, SCALE_IN = "PushAside", "ScaleOut", "ScaleIn"
CALLED_OFF = "ScalingCalledOff"


class Event(NamedTuple):
    reason: str
    message: str
    chains: tuple[str, ...]


def _listed(items: Iterable[str], most: int = 4) -> str:
    found = list(dict.fromkeys(items))
    return ", ".join(found[:most]) + (f" and {len(found) - most} more" if len(found) > most else "")


def _loads(allocation: Allocation, cores: Iterable[str]) -> str:
    return _listed(f"{core} at {max(0, allocation.loads[core]):.0%}" for core in cores)


def changed(before: Allocation, after: Allocation) -> list[str]:
    slots = (s for s, owners in after.owners.items() if owners != before.owners[s])
    return list(dict.fromkeys(chain for chain, _ in slots))


def users(allocation: Allocation, instance: str, core: str) -> list[str]:
    return [
        slot[0] for slot in allocation.topology.users[instance] if core in allocation.owners[slot]
    ]


def overload(allocation: Allocation, core: str, culprit: str, congested: bool) -> str:
    buffer = ", and a buffer is about to overflow" if congested else ""
    return (
        f"{core} needs {allocation.loads[core]:.0%} of its CPU{buffer}: {culprit} gets "
        f"{allocation.traffic_on(culprit, core).mbps:.3g} MB/s and needs "
        f"{allocation.need_on(culprit, core):.0%}, having reserved "
        f"{allocation.reserved.need_on(culprit, core):.0%}."
    )


def pushed(before: Allocation, found: Pushed, core: str) -> str:
    moves = _listed(f"{push.instance} to {push.target}" for push in found.pushes)
    loads = _loads(found.allocation, (core, *(push.target for push in found.pushes)))
    added = found.allocation.crossing - before.crossing
    hops = f"{added:.3g} MB/s more" if added > 1e-6 else "no more traffic"
    return f"Pushed {moves}, which needs no new core and sends {hops} across cores: {loads}."


def replicated(replicas: Sequence[Replica], core: str) -> str:
    after, parts = replicas[-1].allocation, []
    for allocation, moves, why_there in replicas:
        instances = _listed(allocation.topology.instances[move.slot] for move in moves)
        slot, _, target, buckets = moves[0]
        count = (
            allocation.owners[slot][target] if slot in allocation.topology.ports else buckets
        ).bit_count()
        parts.append(f"{count} of {BUCKETS} buckets of {instances} to {target} ({why_there})")
    loads = _loads(after, (core, *(replica.moves[0].target for replica in replicas)))
    return f"Moved {_listed(parts, 3)}: {loads}."


def merged(before: Allocation, after: Allocation, quiet_seconds: float) -> str:
    slots = [s for s, owners in after.owners.items() if owners != before.owners[s]]
    moves = _listed(
        f"{after.topology.instances[s]} on {' and '.join(after.owners[s])}" for s in slots
    )
    loads = _loads(after, (core for slot in slots for core in after.owners[slot]))
    freed = sorted(before.cores() - after.cores())
    return (
        f"The peak of the last {quiet_seconds:g} s fits with {moves}: {loads}."
        f"{f' Gave back {_listed(freed)}.' if freed else ''}"
    )
