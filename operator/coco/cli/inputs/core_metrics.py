"""Scrapes the cores' metrics through the API server's proxy, and computes rates for `coco top`."""

import argparse
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from prometheus_client.parser import text_string_to_metric_families

from coco.cli.errors import CommandError
from coco.cli.inputs import kubectl
from coco.cli.views import terminal
from coco_elements.protocol import metric_names
from coco_elements.protocol.plan import engine_name, pod_of

_CORES = "--selector=app.kubernetes.io/managed-by=coco-sfc,app.kubernetes.io/component=core"
_AT_ONCE = 8


class Scrape(NamedTuple):
    """One core's metrics at one moment, or why they could not be read."""

    node: str | None
    # By the series' name, chain, element and drop reason.
    values: dict[tuple[str, str, str, str], float]
    error: str = ""

    def get(self, name: str, chain: str = "", element: str = "", reason: str = "") -> float:
        return self.values.get((name, chain, element, reason), 0)


Scrapes = dict[tuple[str, str], Scrape]  # by namespace and engine


def _scrape(arguments: argparse.Namespace, pod: dict[str, Any], port: int) -> Scrape:
    metadata, node = pod["metadata"], pod["spec"].get("nodeName")
    if (phase := pod["status"].get("phase")) != "Running":
        return Scrape(node, {}, f"the pod is {phase}")
    path = (
        f"/api/v1/namespaces/{metadata['namespace']}/pods/{metadata['name']}:{port}/proxy/metrics"
    )
    try:
        text = kubectl.run(arguments, "get", "--raw", path, "--request-timeout=5s")
        samples = [s for family in text_string_to_metric_families(text) for s in family.samples]
    except CommandError as failure:
        return Scrape(node, {}, terminal.printable(failure.diagnostics[0].message))
    except ValueError:
        return Scrape(node, {}, "its metrics cannot be read")
    values = {}
    for sample in samples:
        chain, element, reason = (sample.labels.get(k, "") for k in ("chain", "element", "reason"))
        values[sample.name.removeprefix(metric_names.PREFIX), chain, element, reason] = sample.value
    return Scrape(node, values)


def take(arguments: argparse.Namespace) -> Scrapes:
    """Scrapes every core in the selected namespaces."""
    targets = {}
    for pod in kubectl.items(arguments, "pods", _CORES):
        ports = (port for c in pod["spec"]["containers"] for port in c.get("ports", ()))
        for number, port in enumerate(p for p in ports if p.get("name", "").startswith("control")):
            name = engine_name(pod["metadata"]["name"], number)
            targets[pod["metadata"]["namespace"], name] = pod, port["containerPort"]
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        found = pool.map(lambda target: _scrape(arguments, *target), targets.values())
        return dict(zip(targets, found, strict=True))


def _core(
    old: Scrape, new: Scrape, pod: str, chains: Sequence[kubectl.ClusterChain]
) -> dict[str, Any]:
    if new.get(metric_names.UPTIME) <= old.get(metric_names.UPTIME):  # It has restarted.
        old = Scrape(None, {})
    seconds = new.get(metric_names.UPTIME) - old.get(metric_names.UPTIME) or 1

    def rate(*key: str) -> float:
        return max(0, new.get(*key) - old.get(*key)) / seconds

    stages = []
    for chain in chains:
        limits = {r.name: r.cpu_limit for r in chain.status.elements or () if r.core == pod}
        for name in (":ingress", *(e["name"] for e in chain.spec["elements"]), ":egress"):
            if ("element_packets_total", *(at := (chain.name, name)), "") not in new.values:
                continue
            reasons = sorted(key[3] for key in new.values if key[:3] == ("drops_total", *at))
            stage = {
                "chain": chain.name,
                "name": name,
                "pps": rate("element_packets_total", *at),
                "MBps": rate("element_bytes_total", *at) / 1e6,
                "cpu": rate("element_cpu_seconds_total", *at),
                "cpuLimit": limits.get(name),
                "queued": int(new.get("element_buffer_packets", *at)),
                "bufferFill": new.get("element_buffer_fill_ratio", *at),
                "drops": {why: int(new.get("drops_total", *at, why)) for why in reasons},
                "dropsPerSecond": {why: rate("drops_total", *at, why) for why in reasons},
            }
            stages.append(stage)
    busy = rate("core_cpu_seconds_total") if new.values else None
    return {"node": new.node, "busy": busy, "error": new.error, "stages": stages}


def rates(
    before: Scrapes, after: Scrapes, chains: Sequence[kubectl.ClusterChain]
) -> list[dict[str, Any]]:
    """Returns the rates between two scrapes, for each core that runs one of these chains."""
    found = []
    for (namespace, name), new in after.items():
        old = before.get((namespace, name), Scrape(None, {}))
        if mine := [chain for chain in chains if chain.namespace == namespace]:
            core = _core(old, new, pod_of(name), mine)
            placed = any(r.core == pod_of(name) for c in mine for r in c.status.elements or ())
            if placed or core["stages"]:
                found.append({"namespace": namespace, "name": name} | core)
    return found
