"""A core pod: what it looks like, and what its status says."""

import json
import secrets

from coco.api.resolve import Pool
from coco.api.schema import GROUP
from coco.api.status import Problem
from coco.control.backend import NO_CAPACITY, CoreState
from coco.kube.api import MANAGED_BY, Object
from coco.kube.options import Options
from coco.scaling.sizing import Size
from coco_elements.plan import CONTROL_PORT, LINK_PORT, Peer

# What the pod was made for. One that no longer matches is replaced.
IDENTITY = f"{GROUP}/identity"
_NETWORKS = "k8s.v1.cni.cncf.io/networks"
_STATE = "/var/lib/coco"
_STARTING = {"ContainerCreating", "PodInitializing"}


def _resources(size: Size | None, options: Options) -> Object:
    whole = {"cpu": "1", "memory": f"{options.core_memory_mib}Mi"}
    if size is None:
        return {"requests": whole, "limits": whole}
    # Less memory than its limit keeps the pod Burstable, and so resizable, at any CPU request.
    requests = {"cpu": f"{size.request}m", "memory": f"{options.core_memory_mib // 2}Mi"}
    return {"requests": requests, "limits": whole | {"cpu": f"{size.limit}m"}}


def build(
    metadata: Object, identity: str, pool: Pool, size: Size | None, options: Options
) -> Object:
    """An Exclusive core has no size."""
    name = metadata["name"]
    health = {"httpGet": {"path": "/healthz", "port": "control"}, "timeoutSeconds": 5}
    # A name of its own, since the Secret of an earlier pod may still be on its way out.
    token = {"name": f"{name}-{secrets.token_hex(3)}", "key": "token"}
    container = {
        "name": "core",
        "image": pool.image or pool.default_image,
        "imagePullPolicy": options.image_pull_policy,
        "command": ["python", "-m", "coco_elements.runtime"],
        "args": [
            f"--name={name}",
            "--address=$(POD_IP)",
            "--wildcard",
            f"--state={_STATE}",
            "--records=-",
            "--linger=2",
        ],
        "env": [
            {"name": "COCO_TOKEN", "valueFrom": {"secretKeyRef": token}},
            {"name": "POD_IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}},
        ],
        "ports": [
            {"name": "control", "containerPort": CONTROL_PORT},
            {"name": "link", "containerPort": LINK_PORT},
        ],
        "resources": _resources(size, options),
        "startupProbe": health | {"periodSeconds": 1, "failureThreshold": 120},
        "livenessProbe": health | {"periodSeconds": 10, "failureThreshold": 3},
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": [{"name": "state", "mountPath": _STATE}],
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]} | ({"add": ["NET_RAW"]} if pool.interfaces else {}),
        },
    }
    # Kubernetes has no ambient capabilities, so an added one reaches only root.
    user: Object = {"runAsUser": 0} if pool.interfaces else {"runAsNonRoot": True}
    spec = {
        "containers": [container],
        "volumes": [{"name": "state", "emptyDir": {}}],
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "nodeSelector": {"kubernetes.io/os": "linux", **dict(pool.node_selector)},
        "tolerations": [
            toleration.model_dump(exclude_none=True) for toleration in pool.tolerations
        ],
        "securityContext": user | {"seccompProfile": {"type": "RuntimeDefault"}},
    }
    annotations = {IDENTITY: identity}
    if attached := [{"name": i.network, "interface": i.name} for i in pool.interfaces if i.network]:
        annotations[_NETWORKS] = json.dumps(attached)
    return {"metadata": metadata | {"annotations": annotations}, "spec": spec}


def container(pod: Object) -> Object:
    """Ours, among those that a webhook may have added."""
    return next((c for c in pod["spec"]["containers"] if c["name"] == "core"), {})


def token_secret(pod: Object, token: str) -> Object:
    """It belongs to the pod and goes with it, so the operator need not read or delete Secrets."""
    variable = next(item for item in container(pod)["env"] if item["name"] == "COCO_TOKEN")
    owner = {"apiVersion": "v1", "kind": "Pod"} | {k: pod["metadata"][k] for k in ("name", "uid")}
    name = variable["valueFrom"]["secretKeyRef"]["name"]
    return {
        "metadata": {"name": name, "labels": MANAGED_BY, "ownerReferences": [owner]},
        "immutable": True,
        "stringData": {"token": token},
    }


def has_ended(pod: Object) -> bool:
    return pod.get("status", {}).get("phase") in ("Failed", "Succeeded")


def _problem(pod: Object, conditions: Object) -> Problem | None:
    status = pod.get("status", {})
    if has_ended(pod):
        return Problem("PodFailed", f"failed: {status.get('reason')}: {status.get('message', '')}")
    scheduled = conditions.get("PodScheduled", {})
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
    status = pod.get("status", {})
    conditions = {condition["type"]: condition for condition in status.get("conditions", ())}
    address = None if has_ended(pod) else status.get("podIP")
    return CoreState(
        control=Peer(host=address, port=CONTROL_PORT) if address else None,
        link=Peer(host=address, port=LINK_PORT) if address else None,
        node=pod["spec"].get("nodeName"),
        ready=conditions.get("Ready", {}).get("status") == "True",
        problem=_problem(pod, conditions),
    )
