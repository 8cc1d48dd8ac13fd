"""Resizes Shared core pods in place through `pods/resize`, as far as their nodes allow."""

import time

from kubernetes.utils import parse_quantity

from coco.api.status import Problem
from coco.kube.client.api import PODS, ApiError, Object
from coco.kube.client.cache import ObjectCache
from coco.kube.resources import pod_spec
from coco.scaling.pod_size import PodSize

_RETRY_SECONDS = 30


def _size(resources: Object) -> PodSize:
    amounts = (resources.get(kind, {}).get("cpu", "0") for kind in ("requests", "limits"))
    return PodSize(*(int(parse_quantity(amount) * 1000) for amount in amounts))


def granted(pod: Object) -> int:
    """Returns the CPU request that the node has accepted, in millicores."""
    statuses = pod.get("status", {}).get("containerStatuses", ())
    status: Object = next((item for item in statuses if item["name"] == "core"), {})
    if allocated := status.get("allocatedResources"):
        return _size({"requests": allocated}).request
    return _size(status.get("resources") or pod_spec.container(pod)["resources"]).request


def refusal(pod: Object) -> Problem | None:
    """Returns why the node has not carried out a requested resize, if that is the case."""
    asked = _size(pod_spec.container(pod)["resources"]).request
    for condition in pod.get("status", {}).get("conditions", ()):
        if condition["type"] == "PodResizePending" and asked > granted(pod):
            return Problem(condition.get("reason", "Deferred"), condition.get("message", ""))
    return None


class PodResizer:
    """Resizes pods, and remembers the refusals.

    A pending resize also blocks the new limit, so a request that the node refuses is withdrawn for
    a while.
    """

    def __init__(self, objects: ObjectCache) -> None:
        self._objects = objects
        self._refused: dict[str, tuple[float, Problem]] = {}

    def problem(self, name: str) -> Problem | None:
        return self._refused[name][1] if name in self._refused else None

    def forget(self, name: str) -> None:
        self._refused.pop(name, None)

    async def resize(self, pod: Object, size: PodSize) -> None:
        name, has = pod["metadata"]["name"], granted(pod)
        current = _size(pod_spec.container(pod)["resources"])
        if why := refusal(pod):
            self._record_refusal(name, why)
        elif size.request <= has and current == size:
            self.forget(name)
        if name in self._refused and time.monotonic() - self._refused[name][0] < _RETRY_SECONDS:
            size = PodSize(min(size.request, has), size.limit)
            if self._refused[name][1].reason == "Refused" and size.limit > current.limit:
                return
        if size == current:
            return
        resources = {"requests": {"cpu": f"{size.request}m"}, "limits": {"cpu": f"{size.limit}m"}}
        patch = {"spec": {"containers": [{"name": "core", "resources": resources}]}}
        try:
            await self._objects.patch(PODS, name, patch, "resize")
        except ApiError as error:
            if not error.is_refusal:
                raise
            self._record_refusal(name, Problem("Refused", str(error)))

    def _record_refusal(self, name: str, why: Problem) -> None:
        # The first message is kept, since the node's has figures that change with every attempt.
        before = self.problem(name)
        message = f"core {name} did not get more CPU, and is tried again: {why.message}"
        same = before and before.reason == why.reason
        self._refused[name] = (
            time.monotonic(),
            before if before and same else why._replace(message=message),
        )
