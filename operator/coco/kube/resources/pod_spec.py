"""Builds the spec of a core pod, and the Secret with its token."""

import json
import secrets
from collections.abc import Sequence

from coco.api.schema import GROUP
from coco.kube.client.api import MANAGED_BY, Object
from coco.kube.options import Options
from coco.kube.resources.names import CORE_LABEL
from coco.manifests.resolve import Pool
from coco.scaling.pod_size import PodSize
from coco_elements.protocol.plan import (
    CONTROL_PORT,
    LINK_PORT,
    POLL_VARIABLE,
    PORTS_PER_ENGINE,
    digest,
)

# A digest of the pod's pool and token. A pod for which it no longer matches is deleted.
IDENTITY = f"{GROUP}/identity"
# A digest of the operator's settings. A pod with older settings hands over to a replacement.
REVISION = f"{GROUP}/revision"
_NETWORKS = "k8s.v1.cni.cncf.io/networks"
# Like an emptyDir, this survives a container restart, but `kubectl drain` needs no flag for it.
_STATE = "/dev/shm/coco"
# How long a pod that is being deleted may go on serving, while its successor starts.
_HANDOVER_SECONDS = 60
_MOST_PEERS = 8


def _revision(own_image: bool, options: Options) -> str:
    return digest(f"{'' if own_image else options.image} {options.core_memory_mib}")


def is_outdated(pod: Object, options: Options) -> bool:
    """Compares the revision annotation, since a webhook may have rewritten the pod's spec."""
    made_with = pod["metadata"].get("annotations", {}).get(REVISION)
    return made_with not in (_revision(False, options), _revision(True, options))


def _ports(number: int) -> dict[str, int]:
    suffix, offset = f"-{number}" if number else "", PORTS_PER_ENGINE * number
    return {f"control{suffix}": CONTROL_PORT + offset, f"link{suffix}": LINK_PORT + offset}


def _affinity(peers: Sequence[tuple[str, float]]) -> Object:
    terms = [
        {
            "weight": max(1, round(100 * mbps / peers[0][1])),
            "podAffinityTerm": {
                "topologyKey": "kubernetes.io/hostname",
                "labelSelector": {"matchLabels": {CORE_LABEL: peer}},
            },
        }
        for peer, mbps in peers[:_MOST_PEERS]
    ]
    return {"podAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": terms}}


def _capabilities(pool: Pool) -> Object:
    if not pool.interfaces:
        return {"drop": ["ALL"]}
    xdp = any(interface.mode == "XDP" for interface in pool.interfaces)
    return {"drop": ["ALL"], "add": ["NET_RAW", *(["BPF", "NET_ADMIN", "IPC_LOCK"] if xdp else [])]}


def _resources(cpus: int, size: PodSize | None, options: Options) -> Object:
    whole = {"cpu": str(cpus), "memory": f"{cpus * options.core_memory_mib}Mi"}
    if size is None:
        return {"requests": whole, "limits": whole}
    # A memory request below the limit keeps the pod Burstable at any CPU size, as resizing needs.
    requests = {"cpu": f"{size.request}m", "memory": f"{options.core_memory_mib // 2}Mi"}
    return {"requests": requests, "limits": whole | {"cpu": f"{size.limit}m"}}


def build(
    metadata: Object,
    identity: str,
    pool: Pool,
    size: PodSize | None,
    options: Options,
    peers: Sequence[tuple[str, float]] = (),
) -> Object:
    """Returns the pod. `size` is None for an Exclusive core, and `peers` has the busiest first."""
    name = metadata["name"]
    health = {"httpGet": {"path": "/healthz", "port": "control"}, "timeoutSeconds": 5}
    # The name is unique, since the Secret of an earlier pod may not be deleted yet.
    token = {"name": f"{name}-{secrets.token_hex(3)}", "key": "token"}
    container = {
        "name": "core",
        "image": pool.image or options.image,
        "imagePullPolicy": options.image_pull_policy,
        "command": ["python", "-m", "coco_elements.runtime"],
        "args": [
            f"--name={name}",
            "--address=$(POD_IP)",
            "--wildcard",
            f"--state={_STATE}",
            "--records=-",
            "--linger=2",
            f"--handover={_HANDOVER_SECONDS}",
            f"--engines={pool.cpus}",
        ],
        "env": [
            {"name": "COCO_TOKEN", "valueFrom": {"secretKeyRef": token}},
            {"name": "POD_IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}},
            # It is no flag, which the cores of an older image would refuse.
            *([{"name": POLL_VARIABLE, "value": "1"}] if pool.cpu_policy == "Exclusive" else []),
        ],
        "ports": [
            {"name": port_name, "containerPort": port}
            for number in range(pool.cpus)
            for port_name, port in _ports(number).items()
        ],
        "resources": _resources(pool.cpus, size, options),
        "startupProbe": health | {"periodSeconds": 1, "failureThreshold": 120},
        "livenessProbe": health | {"periodSeconds": 10, "failureThreshold": 3},
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": _capabilities(pool),
        },
    }
    # Kubernetes has no ambient capabilities, so only root can use an added one.
    user: Object = {"runAsUser": 0} if pool.interfaces else {"runAsNonRoot": True}
    spec = {
        "containers": [container],
        "affinity": _affinity(peers) if peers else {},
        "terminationGracePeriodSeconds": _HANDOVER_SECONDS + 30,
        # Process 1 ignores SIGTERM until it has a handler, and would hang for the grace period.
        "shareProcessNamespace": True,
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "nodeSelector": {"kubernetes.io/os": "linux", **dict(pool.node_selector)},
        "tolerations": [
            toleration.model_dump(exclude_none=True) for toleration in pool.tolerations
        ],
        "securityContext": user | {"seccompProfile": {"type": "RuntimeDefault"}},
    }
    annotations = {IDENTITY: identity, REVISION: _revision(bool(pool.image), options)}
    if attached := [{"name": i.network, "interface": i.name} for i in pool.interfaces if i.network]:
        annotations[_NETWORKS] = json.dumps(attached)
    labels = metadata.get("labels", {}) | {CORE_LABEL: name}
    return {"metadata": metadata | {"annotations": annotations, "labels": labels}, "spec": spec}


def container(pod: Object) -> Object:
    """Returns the core's container. A webhook may have added others."""
    return next((c for c in pod["spec"]["containers"] if c["name"] == "core"), {})


def token_secret(pod: Object, token: str) -> Object:
    """Builds a Secret that the pod owns, so the operator need not read or delete Secrets."""
    variable = next(item for item in container(pod)["env"] if item["name"] == "COCO_TOKEN")
    owner = {"apiVersion": "v1", "kind": "Pod"} | {k: pod["metadata"][k] for k in ("name", "uid")}
    name = variable["valueFrom"]["secretKeyRef"]["name"]
    return {
        "metadata": {"name": name, "labels": MANAGED_BY, "ownerReferences": [owner]},
        "immutable": True,
        "stringData": {"token": token},
    }
