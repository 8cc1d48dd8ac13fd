"""The slow loop of the paper's Automatic Scheduler: sets CPU limits from the observed load."""

from collections import defaultdict
from collections.abc import Mapping

from coco.placement.cost_model import SLACK
from coco.scaling.model.allocation import Allocation
from coco_elements.protocol import cpu_shares

# CPU limits by chain, step and core. A step that is missing is limited to its reservation.
Limits = Mapping[tuple[str, str, str], float]

# This margin lets the core's own, faster scheduler follow the load between two updates.
_MARGIN = 1.25
# A limit is updated only when it is off by both this fraction of itself and this much of a core.
_BAND, _LEAST_BAND = 0.15, 0.02


def _needs(allocation: Allocation) -> dict[str, dict[tuple[str, str, str], float]]:
    found: dict[str, dict[tuple[str, str, str], float]] = defaultdict(dict)
    for slot, owners in allocation.owners.items():
        for core in owners:
            key = slot[0], allocation.topology.steps[slot].name, core
            found[core][key] = allocation.need(slot, core)
    return found


def update(limits: Limits, allocation: Allocation) -> Limits:
    """Returns new limits, which give each step what it needs.

    On a core that has too little for all its steps, each gets its share by the paper's rule.
    """
    found, reservations = {}, _needs(allocation.reserved)
    for core, needs in _needs(allocation).items():
        reserved = reservations[core]
        divided = cpu_shares.divide(list(needs.values()), [reserved[key] for key in needs])
        for (key, need), share in zip(needs.items(), divided, strict=True):
            current = limits.get(key, reserved[key])
            above = need > reserved[key] + SLACK
            wanted = max(reserved[key], min(1, _MARGIN * min(need, share)) if above else 0)
            if abs(wanted - current) > max(_LEAST_BAND, _BAND * current):
                current = round(wanted, 3)
            if current > reserved[key] + 1e-3:
                found[key] = current
    return found
