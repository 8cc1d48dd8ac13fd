"""Builds the core pods' NetworkPolicy. The chart cannot, since it does not know the namespaces."""

from collections.abc import Iterable

from coco.control.settings import Settings
from coco.kube.client.api import MANAGED_BY, Object
from coco.kube.options import Options
from coco.kube.resources import names
from coco.manifests.resolve import Chain
from coco_elements.protocol.plan import CONTROL_PORT, LINK_PORT, MOST_CPUS, PORTS_PER_ENGINE

NAME = "coco-cores"
CORES = {"matchLabels": MANAGED_BY | {names.COMPONENT: "core"}}


def _of_each_engine(first: int) -> list[Object]:
    return [{"protocol": "TCP", "port": first + PORTS_PER_ENGINE * n} for n in range(MOST_CPUS)]


LINK_PORTS = _of_each_engine(LINK_PORT)


def build(owners: Iterable[Chain], options: Options) -> Object:
    operator = {
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": options.namespace}},
        "podSelector": {"matchLabels": names.APPLICATION | {names.COMPONENT: "operator"}},
    }
    readers = None if options.metrics_from is None else [operator, *options.metrics_from]
    tunnels = Settings.listen_ports
    rules = [
        {"ports": LINK_PORTS, "from": [{"podSelector": CORES}]},
        {"ports": _of_each_engine(CONTROL_PORT), "from": readers},
        # Tunnel ports are open to all. Each checks its own sources, which works without policies
        # too.
        {"ports": [{"protocol": "UDP", "port": tunnels.start, "endPort": tunnels.stop - 1}]},
    ]
    return {
        "metadata": names.metadata(NAME, "policy", owners),
        "spec": {"podSelector": CORES, "policyTypes": ["Ingress"], "ingress": rules},
    }
