"""Works out which of a chain's pods are attached, from what the agents report."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from coco.api.attachment_set import AttachmentSet, AttachmentState
from coco.api.status import PodCounts, Problem
from coco.control.workloads import SetName, Workload

ATTACHING, ATTACH_FAILED = "Attaching", "AttachFailed"


class PodStatus(NamedTuple):
    details: dict[str, object]  # fields of the chain's status
    problems: list[Problem]  # of the running pods that are not attached


def _problem(pod: Workload, state: AttachmentState | None) -> Problem:
    if state and state.state == "Failed":
        return Problem(ATTACH_FAILED, f"pod {pod.name} cannot be attached: {state.message}")
    if state and state.state == "Bypassed":
        return Problem("Bypassed", f"pod {pod.name} cannot reach the chain, and bypasses it")
    cause = f": {state.message}" if state and state.message else ""
    return Problem(ATTACHING, f"pod {pod.name} waits for the agent on node {pod.node}{cause}")


def describe(
    chain: str,
    selected: Sequence[Workload],
    observed: Mapping[SetName, AttachmentSet],
    revisions: Mapping[SetName, str],
) -> PodStatus:
    """`revisions` identifies the settings that each agent should have applied."""
    states = {
        (state.uid, state.address): state
        for name, found in observed.items()
        if name.chain == chain and found.status.revision == revisions.get(name)
        for state in found.status.pods
    }
    attached, problems = [], []
    for pod in selected:
        state = states.get((pod.uid, str(pod.address)))
        if state and state.state == "Attached":
            attached.append(pod.name)
        elif pod.running or (state and state.state == "Failed"):
            problems.append(_problem(pod, state))
    counts = PodCounts(selected=len(selected), attached=len(attached))
    return PodStatus({"pods": counts, "attached_pods": attached}, problems)
