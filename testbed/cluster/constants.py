"""The cluster's fixed names, addresses and folders."""

from testbed.paths import CACHE, CHECKOUT

# What a user needs to reach the cluster: its kubeconfig, kubectl and helm.
ACCESS = CHECKOUT / ".cluster"
KUBECONFIG = ACCESS / "kubeconfig"
# A machine has one cluster. Its files are kept outside the checkout, so any checkout can stop it.
STATE = CACHE / "cluster"

# The network namespace with the bridge that joins the nodes, and with the control plane.
FABRIC = "coco-fabric"
GATEWAY = "198.18.0.1"
SERVICES = "198.19.255.0/24"
NODES = range(1, 5)
# The Helm release of the chart, and the namespace that it is installed in.
RELEASE, NAMESPACE = "coco", "coco-system"


def node_name(number):
    return f"coco-node-{number}"


def node_address(number):
    return f"198.18.0.{10 + number}"


def pod_network(number):
    return f"198.19.{number}.0/24"
