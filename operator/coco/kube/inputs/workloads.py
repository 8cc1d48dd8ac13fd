"""Keeps the pods of a namespace that has a use for them, as the control loop needs to see them.

There may be thousands, so a watch event is applied as it is, and does not cause a new listing.
"""

import time
from collections.abc import Iterator, Mapping

from coco.control.workloads import Workload
from coco.kube.client.api import ALL_PODS, Api, Object, is_managed
from coco.kube.gates import GATE_CONTAINER, GATE_LABEL
from coco.kube.resources.pod_status import has_ended

# The pods are listed this often anyway, in case the watch has failed silently.
_RELIST_SECONDS = 60
_PAGE = "500"
# Each takes a rule in the pod's network namespace.
_MOST_PROBE_PORTS = 64


def _kubelet_ports(container: Object) -> Iterator[int]:
    """The ports of a container's probes, and of the lifecycle hooks that are HTTP requests."""
    named = {port.get("name"): port["containerPort"] for port in container.get("ports", ())}
    probes = (container.get(f"{kind}Probe") for kind in ("startup", "readiness", "liveness"))
    hooks = (container.get("lifecycle", {}).get(kind) for kind in ("postStart", "preStop"))
    for handler in filter(None, (*probes, *hooks)):
        action = handler.get("httpGet") or handler.get("tcpSocket") or handler.get("grpc") or {}
        if isinstance(port := named.get(action.get("port"), action.get("port")), int):
            yield port


def _address(listed: list[Object], ipv6: bool) -> str | None:
    return next((item["ip"] for item in listed if (":" in item["ip"]) == ipv6), None)


def workload(pod: Object) -> Workload:
    metadata, spec, status = pod["metadata"], pod["spec"], pod.get("status", {})
    labels, init_containers = metadata.get("labels", {}), spec.get("initContainers", [])
    ports = {port for c in (*init_containers, *spec["containers"]) for port in _kubelet_ports(c)}
    return Workload(
        name=metadata["name"],
        uid=metadata["uid"],
        labels=frozenset(labels.items()),
        node=spec.get("nodeName"),
        node_address=_address(status.get("hostIPs", []), ipv6=False),
        address=_address(status.get("podIPs", []), ipv6=False),
        ipv6_address=_address(status.get("podIPs", []), ipv6=True),
        probe_ports=tuple(sorted(ports)[:_MOST_PROBE_PORTS]),
        running=status.get("phase") == "Running",
        host_network=spec.get("hostNetwork", False),
        is_core=is_managed(metadata),
        has_gate=any(container["name"] == GATE_CONTAINER for container in init_containers),
        gate_label=labels.get(GATE_LABEL),
    )


class WorkloadCache:
    def __init__(self, api: Api, namespace: str) -> None:
        self._api, self._namespace = api, namespace
        # By uid: the last resourceVersion, and the pod unless it has ended.
        self._pods: dict[str, tuple[int, Workload | None]] = {}
        self._snapshot: Mapping[str, Workload] | None = None
        self._listed_at: float | None = None
        self._listed_version = 0
        self._has_new_gate = False

    @property
    def has_gate_labels(self) -> bool:
        return self._has_new_gate or any(pod and pod.gate_label for _, pod in self._pods.values())

    def expect_gates(self) -> None:
        self._has_new_gate = True

    def on_change(self, pod: Object, gone: bool) -> bool:
        """Returns whether the change matters to the control loop."""
        if self._listed_at is None:
            self._has_new_gate |= GATE_LABEL in pod["metadata"].get("labels", {}) and not gone
            return self._has_new_gate
        newer = int(pod["metadata"]["resourceVersion"]) > self._listed_version
        return newer and self._store(pod, gone)

    async def read(self, needed: bool) -> tuple[Mapping[str, Workload], bool]:
        """Returns the pods by uid, and whether one has got a gate label since the last call."""
        if not needed and not self.has_gate_labels:
            self._pods, self._snapshot, self._listed_at = {}, None, None
            return {}, False
        if self._listed_at is None or time.monotonic() - self._listed_at > _RELIST_SECONDS:
            await self._list()
        if self._snapshot is None:
            self._snapshot = {uid: pod for uid, (_, pod) in self._pods.items() if pod}
        new_gate, self._has_new_gate = self._has_new_gate, False
        return self._snapshot, new_gate

    def _store(self, pod: Object, gone: bool = False) -> bool:
        uid, version = pod["metadata"]["uid"], int(pod["metadata"]["resourceVersion"])
        known_version, known = self._pods.get(uid, (0, None))
        if version < known_version:
            return False
        current = None if gone or has_ended(pod) else workload(pod)
        self._pods[uid] = version, current
        if current != known:
            self._snapshot = None
            self._has_new_gate |= bool(current and current.gate_label and not known)
        return current != known

    async def _list(self) -> None:
        """Events that arrive meanwhile are applied too, and the newer version of a pod wins."""
        # Until this listing has succeeded, it counts as overdue.
        self._listed_at, started = -float("inf"), time.monotonic()
        listed, query = set(), {"limit": _PAGE}
        while True:
            page = await self._api.request(
                "GET", ALL_PODS.path(self._namespace), None, False, **query
            )
            for pod in page["items"]:
                listed.add(pod["metadata"]["uid"])
                self._store(pod)
            if not (token := page["metadata"].get("continue")):
                break
            query["continue"] = token
        self._listed_version = version = int(page["metadata"]["resourceVersion"])
        self._pods = {u: p for u, p in self._pods.items() if u in listed or p[0] > version}
        self._snapshot, self._listed_at = None, started
