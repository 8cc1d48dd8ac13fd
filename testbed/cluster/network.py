"""Creates the cluster's network: a bridge, and a network namespace for each node and test host.

The bridge has a namespace of its own, the fabric, so the host's network is never changed.
"""

from testbed.cluster import constants
from testbed.cluster.constants import FABRIC, STATE
from testbed.cluster.shell import run


def ip(namespace, *commands):
    run("ip", "-n", namespace, "-batch", "-", input="\n".join(commands))


def inside(namespace):
    """Returns the prefix that runs a command in a network namespace."""
    return "nsenter", f"--net=/run/netns/{namespace}"


def _create(namespace):
    (STATE / "namespaces").mkdir(parents=True, exist_ok=True)
    run("ip", "netns", "add", namespace)
    (STATE / "namespaces" / namespace).touch()
    ip(namespace, "link set lo up")


def _pod_routes(except_for=None):
    return [
        f"route add {constants.pod_network(node)} via {constants.node_address(node)}"
        for node in constants.NODES
        if node != except_for
    ]


def create_fabric():
    _create(FABRIC)
    bridge = "link add br0 address 02:00:c6:12:00:01 type bridge"
    ip(
        FABRIC,
        bridge,
        f"addr add {constants.GATEWAY}/24 dev br0",
        "link set br0 up",
        *_pod_routes(),
    )


def _attach(namespace, address):
    _create(namespace)
    port = f"port{address.rpartition('.')[2]}"
    pair = f"link add {port} type veth peer name eth0 netns {namespace}"
    ip(FABRIC, pair, f"link set {port} master br0 up")
    ip(namespace, f"addr add {address}/24 dev eth0", "link set eth0 up")
    (STATE / "namespaces" / namespace).write_text(port)


def create_node(number):
    name = constants.node_name(number)
    _attach(name, constants.node_address(number))
    # Nothing is reached through the default route, but Service addresses need some route to match.
    ip(name, *_pod_routes(except_for=number), f"route add default via {constants.GATEWAY}")
    run(*inside(name), "sysctl", "-qw", "net.ipv4.ip_forward=1")


def create_host(name, address, through=1):
    """Creates a test host, which reaches Services through the node with the number `through`."""
    _attach(name, address)
    ip(
        name,
        *_pod_routes(),
        f"route add {constants.SERVICES} via {constants.node_address(through)}",
    )


def remove(namespace):
    record = STATE / "namespaces" / namespace
    # The kernel deletes a namespace's interfaces late, and the next test may need this one's name.
    if port := record.read_text():
        run("ip", "-n", FABRIC, "link", "delete", port, check=False)
    run("ip", "netns", "delete", namespace, check=False)
    record.unlink()


def remove_all():
    for record in list((STATE / "namespaces").glob("*")):
        remove(record.name)
