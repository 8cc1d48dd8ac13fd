"""The cluster's fixed names, addresses and folders."""

from pathlib import Path

from testbed.cluster.programs import CACHE

CHECKOUT = Path(__file__).resolve().parents[2]
ACCESS = CHECKOUT / ".cluster"
KUBECONFIG = ACCESS / "kubeconfig"
# A machine has one cluster, so what it takes to stop that is kept apart from any checkout.
STATE = CACHE / "cluster"

FABRIC = "coco-fabric"
GATEWAY = "198.18.0.1"
SERVICES = "198.19.255.0/24"
NODES = range(1, 5)
RELEASE, NAMESPACE = "coco", "coco-system"


def node_name(number):
    return f"coco-node-{number}"


def node_address(number):
    return f"198.18.0.{10 + number}"


def pod_network(number):
    return f"198.19.{number}.0/24"
