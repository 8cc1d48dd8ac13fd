"""Names, labels and owners of the objects that the operator makes."""

import re
from collections.abc import Iterable

from coco.api.schema import API_VERSION, GROUP
from coco.control.backend import PortName
from coco.kube.client.api import MANAGED_BY, Object
from coco.manifests.resolve import Chain
from coco_elements.protocol.plan import digest

COMPONENT = "app.kubernetes.io/component"
APPLICATION = {"app.kubernetes.io/name": "coco-sfc"}
# This label holds a core pod's own name, so that its peers' pod affinity can select it.
CORE_LABEL = f"{GROUP}/core"
# A Service selects the pods that have this label, followed by its own name.
PORT_LABEL = f"port.{GROUP}/"


def service_name(port: PortName) -> str:
    side = port.step.removeprefix(":")
    if re.fullmatch("[a-z][-a-z0-9]{0,54}", port.chain):
        return f"{port.chain}-{side}"
    # A Service's name is shorter than a chain's can be, has no dots, and starts with a letter.
    return f"c-{port.chain.replace('.', '-')[:44]}-{digest(port.chain)[:8]}-{side}"


def metadata(name: str, component: str, owners: Iterable[Chain]) -> Object:
    """Returns metadata that makes these chains the owners of the object.

    Kubernetes then deletes it with the last of them, even while the operator is down.
    """
    chains = sorted({(chain.name, chain.uid) for chain in owners})
    references: list[Object] = [
        {"apiVersion": API_VERSION, "kind": "ServiceChain", "name": chain, "uid": uid}
        for chain, uid in chains
    ]
    # `kubectl drain` refuses a pod that has no controller.
    references[0]["controller"] = True
    labels = MANAGED_BY | APPLICATION | {COMPONENT: component}
    return {"name": name, "labels": labels, "ownerReferences": references}
