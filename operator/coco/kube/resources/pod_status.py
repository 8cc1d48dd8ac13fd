"""Reads the state of a core from the status of its pod."""

from coco.api.status import Problem
from coco.control.backend import NO_CAPACITY, CoreState
from coco.kube.client.api import Object
from coco.kube.client.cache import is_terminating
from coco.kube.resources import pod_spec
from coco_elements.protocol.plan import CONTROL_PORT, LINK_PORT, PORTS_PER_ENGINE, Peer, engine_name

NODE_LOST = "is on a node that is not ready"
_STARTING = {"ContainerCreating", "PodInitializing"}


def has_ended(pod: Object) -> bool:
    return pod.get("status", {}).get("phase") in ("Failed", "Succeeded")


def _conditions(pod: Object) -> Object:
    return {item["type"]: item for item in pod.get("status", {}).get("conditions", ())}


def _holds(pod: Object, kind: str) -> bool:
    return bool(_conditions(pod).get(kind, {}).get("status") == "True")


def keeps_crashing(pod: Object) -> bool:
    """Tells whether the container is down although it was restarted before.

    The kubelet's first restart is immediate, and later ones back off.
    """
    statuses = pod.get("status", {}).get("containerStatuses", ())
    return any(
        item["name"] == "core" and item["restartCount"] and "running" not in item["state"]
        for item in statuses
    )


def _why_leaving(pod: Object) -> str | None:
    # The kubelet sets both conditions. Only the node controller clears Ready alone, which it does
    # when the node is not ready.
    gated = pod["spec"].get("readinessGates")
    if _holds(pod, "ContainersReady") and not _holds(pod, "Ready") and not gated:
        return NODE_LOST
    return "is being deleted" if is_terminating(pod) else None


def _problem(pod: Object) -> Problem | None:
    status = pod.get("status", {})
    if has_ended(pod):
        message = f"failed: {status.get('reason')}: {status.get('message', '')}"
        if status.get("reason") == "SMTAlignmentError":
            message += "; this node hands out whole physical cores, so set cpusPerCore to match"
        return Problem("PodFailed", message)
    scheduled = _conditions(pod).get("PodScheduled", {})
    if scheduled.get("status") == "False":
        message = scheduled.get("message", "")
        reason = NO_CAPACITY if "Insufficient cpu" in message else "Unschedulable"
        return Problem(reason, f"cannot be scheduled: {message}")
    for item in status.get("containerStatuses", ()):
        waiting = item["state"].get("waiting")
        if waiting and waiting.get("reason", "") not in _STARTING:
            reason = waiting.get("reason", "Waiting")
            if "Image" in reason:
                return Problem("ImagePullFailed", f"cannot pull {item['image']}")
            return Problem(reason, f"cannot start: {waiting.get('message', reason)}")
    return None


def state(pod: Object) -> CoreState:
    """Returns the state that all cores of the pod share, which is all but their addresses."""
    node, ready = pod["spec"].get("nodeName"), _holds(pod, "Ready")
    return CoreState(node=node, ready=ready, problem=_problem(pod), leaving=_why_leaving(pod))


def engines(pod: Object, common: CoreState) -> dict[str, CoreState]:
    """Returns the state of each core of the pod, with its addresses."""
    address = None if has_ended(pod) else pod.get("status", {}).get("podIP")
    found = {}
    for number in range(len(pod_spec.container(pod).get("ports", ())) // PORTS_PER_ENGINE):
        control, link = (
            Peer(host=address, port=port + PORTS_PER_ENGINE * number) if address else None
            for port in (CONTROL_PORT, LINK_PORT)
        )
        name = engine_name(pod["metadata"]["name"], number)
        found[name] = common._replace(control=control, link=link)
    return found
