"""Records a pass's Events, and publishes each chain's status."""

from coco.api.status import ChainStatus
from coco.control.backend import Backend
from coco.control.report.chain_status import StatusBuilder
from coco.control.steps import Applied, Decision, Observation

# Only a placement that takes longer is worth an extra write to the status of each of its chains.
_SLOW_PLACEMENT_SECONDS = 5


async def publish(
    decision: Decision, observation: Observation, applied: Applied, backend: Backend
) -> dict[str, ChainStatus]:
    """Returns the status of every chain."""
    for event in decision.events:
        await backend.record(event)
    await backend.notify(decision.selection.notices)
    builder = StatusBuilder(decision, observation, applied)
    statuses = {name: builder.status(name) for name in observation.requests}
    slow = (decision.placing_seconds or 0) > _SLOW_PLACEMENT_SECONDS
    await backend.publish({n: s for n, s in statuses.items() if slow or n not in decision.pending})
    return statuses
