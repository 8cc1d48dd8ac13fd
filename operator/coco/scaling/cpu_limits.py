"""The Automatic Scheduler's slow loop: each element's CPU limit, from its observed load."""

from collections import defaultdict
from collections.abc import Mapping

from coco.placement.cost_model import SLACK
from coco.scaling.model.allocation import Allocation
from coco_elements.protocol import cpu_shares

# By chain, step and core. One that is missing is the step's reservation.
Limits = Mapping[tuple[str, str, str], float]

# Room for the runtime's own, faster division to follow the load between two patches.
_MARGIN = 1.25
# A limit is patched when it is off by this much of itself, and of a core.
_BAND, _LEAST_BAND = 0.15, 0.02


def _needs(allocation: Allocation) -> dict[str, dict[tuple[str, str, str], float]]:
    found: dict[str, dict[tuple[str, str, str], float]] = defaultdict(dict)
    for slot, owners in allocation.owners.items():
        for core in owners:
            found[core][slot[0], allocation.topology.steps[slot].name, core] = allocation.need(
                slot, core
            )
    return found


def update(limits: Limits, allocation: Allocation) -> Limits:
    """What each needs, or its share by the paper's rule when the core has too little for all."""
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
