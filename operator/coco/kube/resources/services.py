"""Keeps a Service for each tunnel port, for as long as its chain exists.

When a port moves, the pods' labels change and the Service does not.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial

from coco.api.status import Endpoint, Problem
from coco.control.backend import PortName, ServiceTarget
from coco.control.layout import Layout
from coco.kube.client.api import PODS, SERVICES, ApiError, Object
from coco.kube.client.cache import ObjectCache, is_terminating
from coco.kube.client.concurrency import for_each
from coco.kube.resources import names
from coco_elements.protocol.plan import pod_of


def _build(port: PortName, exposure: ServiceTarget, layout: Layout) -> Object:
    name = names.service_name(port)
    target = {"name": "tunnel", "protocol": "UDP", "port": exposure.service_port}
    return {
        "metadata": names.metadata(name, "port", [layout.chains[port.chain].wanted.chain]),
        "spec": {
            "type": exposure.service_type,
            "selector": {names.PORT_LABEL + name: "true"},
            "ports": [target | {"targetPort": exposure.listen_port}],
        },
    }


def _endpoint(service: Object) -> Endpoint:
    spec = service["spec"]
    balancers = service.get("status", {}).get("loadBalancer", {}).get("ingress", ())
    outside = next(filter(None, (b.get("ip") or b.get("hostname") for b in balancers)), None)
    port, node_port = spec["ports"][0]["port"], spec["ports"][0].get("nodePort")
    return Endpoint(address=outside or spec["clusterIP"], port=port, node_port=node_port)


async def _label_pods(objects: ObjectCache, ports: Mapping[PortName, ServiceTarget]) -> None:
    wanted: dict[str, set[str]] = defaultdict(set)
    for port, exposure in ports.items():
        for core in exposure.cores:
            wanted[pod_of(core)].add(names.PORT_LABEL + names.service_name(port))

    async def label(adding: bool, name: str) -> None:
        pod = objects[PODS][name]
        has = {key for key in pod["metadata"]["labels"] if key.startswith(names.PORT_LABEL)}
        changed = wanted[name] - has if adding else has - wanted[name]
        # A terminating pod gets no new label, but must lose old ones, or its flows would stay with
        # it.
        if changed and not (adding and is_terminating(pod)):
            labels = dict.fromkeys(changed, "true" if adding else None)
            await objects.patch(PODS, name, {"metadata": {"labels": labels}})

    # All additions come first, so that no Service is without a pod in between.
    for adding in (True, False):
        await for_each(list(objects[PODS]), partial(label, adding))


async def expose(
    objects: ObjectCache, layout: Layout, ports: Mapping[PortName, ServiceTarget]
) -> dict[PortName, Endpoint | Problem]:
    """Brings the Services up to date, and returns each port's endpoint or why it has none."""
    await _label_pods(objects, ports)
    endpoints: dict[PortName, Endpoint | Problem] = {}

    async def ensure(port: PortName) -> None:
        try:
            endpoints[port] = _endpoint(
                await objects.ensure(SERVICES, _build(port, ports[port], layout))
            )
        except ApiError as error:
            if not error.is_refusal:
                raise
            message = f"the Service {names.service_name(port)} was refused: {error}"
            endpoints[port] = Problem("ServiceRefused", message)

    await for_each(ports, ensure)
    await objects.delete(SERVICES, objects[SERVICES].keys() - map(names.service_name, ports))
    return endpoints
