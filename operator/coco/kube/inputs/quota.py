"""How many cores a namespace's ResourceQuotas allow."""

from collections.abc import Collection, Iterable
from decimal import Decimal

from kubernetes.utils import parse_quantity

from coco.kube.client.api import Object
from coco.kube.options import Options
from coco.kube.resources import pod_spec, pod_status

# A quota with any other scope does not count core pods, or does so by rules that we cannot see.
_SCOPES = {"NotBestEffort", "NotTerminating"}


def _taken(pod: Object, resource: str) -> Decimal:
    if resource in ("pods", "count/pods"):
        return Decimal(1)
    kind, _, name = resource.rpartition(".")
    amounts = pod_spec.container(pod).get("resources", {}).get(kind or "requests", {})
    return Decimal(parse_quantity(amounts.get(name, "0")))


def budget(quotas: Iterable[Object], ours: Collection[Object], options: Options) -> tuple[int, str]:
    """In CPUs, and what sets it. A Shared core counts as the whole CPU that it may grow to."""
    each = {"pods": 1, "count/pods": 1}
    for prefix in ("", "requests.", "limits."):
        each |= {f"{prefix}cpu": 1, f"{prefix}memory": options.core_memory_mib << 20}
    allowed = [(options.max_cores, "the operator's maxCores")]
    for quota in quotas:
        spec, used = quota.get("spec", {}), quota.get("status", {}).get("used", {})
        if spec.get("scopeSelector") or not set(spec.get("scopes", ())) <= _SCOPES:
            continue
        for resource, hard in spec.get("hard", {}).items():
            if resource in each:
                mine = sum(_taken(pod, resource) for pod in ours if not pod_status.has_ended(pod))
                others = max(0, parse_quantity(used.get(resource, "0")) - mine)
                count = max(0, int((parse_quantity(hard) - others) // each[resource]))
                source = f"{resource} in the ResourceQuota {quota['metadata']['name']}"
                allowed.append((count, source))
    return min(allowed)
