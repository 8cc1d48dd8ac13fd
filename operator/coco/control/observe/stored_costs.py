"""Keeps a running chain on the built-in costs with which an earlier release placed it.

Otherwise an upgrade would move every chain, and would stall those that no longer fit.
"""

from collections.abc import Mapping

from coco.api import costs
from coco.control.layout import Layout
from coco.manifests.resolve import Chain, Request, Step
from coco_elements.protocol.plan import ElementPlan

_BUILT_IN = costs.ELEMENTS | costs.PORTS


def _has_outdated_cost(stored: Step, step: Step) -> bool:
    kind = step.work.type if isinstance(step.work, ElementPlan) else step.work.kind
    return stored.cost == costs.RELEASED.get(kind) and step.cost == _BUILT_IN[kind]


def _with_stored_costs(request: Request, stored: Chain) -> Request:
    chain = request.chain
    if not chain or chain.uid != stored.uid or len(chain.steps) != len(stored.steps):
        return request
    pairs = list(zip(stored.steps, chain.steps, strict=True))
    if not any(_has_outdated_cost(old, new) for old, new in pairs):
        return request
    steps = tuple(
        new.model_copy(update={"cost": old.cost}) if _has_outdated_cost(old, new) else new
        for old, new in pairs
    )
    kept = chain.model_copy(update={"steps": steps})
    stays = kept.placement_inputs == stored.placement_inputs
    return request._replace(chain=kept) if stays else request


def with_stored_costs(requests: Mapping[str, Request], layout: Layout) -> dict[str, Request]:
    """A chain gets today's costs with the first edit that has it placed again anyway."""
    return {
        name: _with_stored_costs(request, layout.chains[name].wanted.chain)
        if name in layout.chains
        else request
        for name, request in requests.items()
    }
