"""Works out how many cores a namespace's ResourceQuotas allow."""

from collections.abc import Collection, Iterable
from decimal import Decimal

from kubernetes.utils import parse_quantity

from coco.kube.client.api import Object
from coco.kube.options import Options
from coco.kube.resources import pod_spec, pod_status

# A quota with any other scope either ignores core pods, or counts them by rules unknown here.
_SCOPES = {"NotBestEffort", "NotTerminating"}


def _counted(pod: Object, resource: str) -> Decimal:
    """Returns how much of a quota's resource the pod uses."""
    if resource in ("pods", "count/pods"):
        return Decimal(1)
    kind, _, name = resource.rpartition(".")
    amounts = pod_spec.container(pod).get("resources", {}).get(kind or "requests", {})
    return Decimal(parse_quantity(amounts.get(name, "0")))


def budget(
    quotas: Iterable[Object], core_pods: Collection[Object], options: Options
) -> tuple[int, str]:
    """Returns the core budget in CPUs, and the name of the limit that sets it.

    A Shared core counts as the whole CPU that it may grow to.
    """
    per_core = {"pods": 1, "count/pods": 1}
    for prefix in ("", "requests.", "limits."):
        per_core |= {f"{prefix}cpu": 1, f"{prefix}memory": options.core_memory_mib << 20}
    allowed = [(options.max_cores, "the operator's maxCores")]
    for quota in quotas:
        spec, used = quota.get("spec", {}), quota.get("status", {}).get("used", {})
        if spec.get("scopeSelector") or not set(spec.get("scopes", ())) <= _SCOPES:
            continue
        for resource, hard in spec.get("hard", {}).items():
            if resource in per_core:
                own = sum(
                    _counted(pod, resource) for pod in core_pods if not pod_status.has_ended(pod)
                )
                others = max(0, parse_quantity(used.get(resource, "0")) - own)
                count = max(0, int((parse_quantity(hard) - others) // per_core[resource]))
                source = f"{resource} in the ResourceQuota {quota['metadata']['name']}"
                allowed.append((count, source))
    return min(allowed)
