"""Writes the Events that tell a user what the scaler saw, what it did and why."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from coco.scaling.model.allocation import Allocation
from coco.scaling.push_aside import PushAsideResult
from coco.scaling.scale_out import Replica
from coco_elements.protocol.plan import BUCKETS

PUSH_ASIDE, SCALE_OUT, SCALE_IN = "PushAside", "ScaleOut", "ScaleIn"
CALLED_OFF = "ScalingCalledOff"


class Event(NamedTuple):
    """A message that is recorded on each of these chains."""

    reason: str
    message: str
    chains: tuple[str, ...]


def _listed(items: Iterable[str], most: int = 4) -> str:
    found = list(dict.fromkeys(items))
    return ", ".join(found[:most]) + (f" and {len(found) - most} more" if len(found) > most else "")


def _loads(allocation: Allocation, cores: Iterable[str]) -> str:
    return _listed(f"{core} at {max(0, allocation.loads[core]):.0%}" for core in cores)


def changed(before: Allocation, after: Allocation) -> list[str]:
    """Returns the chains of which some step has moved."""
    slots = (s for s, owners in after.owners.items() if owners != before.owners[s])
    return list(dict.fromkeys(chain for chain, _ in slots))


def users(allocation: Allocation, instance: str, core: str) -> list[str]:
    """Returns the chains that use this instance on this core."""
    return [
        slot[0] for slot in allocation.topology.users[instance] if core in allocation.owners[slot]
    ]


def overload(allocation: Allocation, core: str, bottleneck: str, congested: bool) -> str:
    """Describes an overloaded core and its bottleneck."""
    buffer = ", and a buffer is about to overflow" if congested else ""
    return (
        f"{core} needs {allocation.loads[core]:.0%} of its CPU{buffer}: {bottleneck} gets "
        f"{allocation.traffic_on(bottleneck, core).mbps:.3g} MB/s and needs "
        f"{allocation.need_on(bottleneck, core):.0%}, having reserved "
        f"{allocation.reserved.need_on(bottleneck, core):.0%}."
    )


def pushed(before: Allocation, found: PushAsideResult, core: str) -> str:
    """Describes a push-aside."""
    moves = _listed(f"{push.instance} to {push.target}" for push in found.pushes)
    loads = _loads(found.allocation, (core, *(push.target for push in found.pushes)))
    added = found.allocation.crossing - before.crossing
    hops = f"{added:.3g} MB/s more" if added > 1e-6 else "no more traffic"
    return f"Pushed {moves}, which needs no new core and sends {hops} across cores: {loads}."


def replicated(replicas: Sequence[Replica], core: str) -> str:
    """Describes a scale-out."""
    after, descriptions = replicas[-1].allocation, []
    for allocation, moves, target_reason in replicas:
        instances = _listed(allocation.topology.instances[move.slot] for move in moves)
        slot, _, target, buckets = moves[0]
        is_port = slot in allocation.topology.ports
        count = (allocation.owners[slot][target] if is_port else buckets).bit_count()
        descriptions.append(
            f"{count} of {BUCKETS} buckets of {instances} to {target} ({target_reason})"
        )
    loads = _loads(after, (core, *(replica.moves[0].target for replica in replicas)))
    return f"Moved {_listed(descriptions, 3)}: {loads}."


def merged(before: Allocation, after: Allocation, quiet_seconds: float) -> str:
    """Describes a scale-in."""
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
