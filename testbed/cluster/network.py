"""The fabric, and the network namespaces on it. The host's own network is never touched."""

from testbed.cluster import constants
from testbed.cluster.constants import FABRIC, STATE
from testbed.cluster.shell import run


def ip(namespace, *commands):
    run("ip", "-n", namespace, "-batch", "-", input="\n".join(commands))


def inside(namespace):
    """The words that run a command in a namespace."""
    return "nsenter", f"--net=/run/netns/{namespace}"


def _create(namespace):
    (STATE / "namespaces").mkdir(parents=True, exist_ok=True)
    run("ip", "netns", "add", namespace)
    (STATE / "namespaces" / namespace).touch()
    ip(namespace, "link set lo up")


def _pod_routes(but=None):
    return [
        f"route add {constants.pod_network(node)} via {constants.node_address(node)}"
        for node in constants.NODES
        if node != but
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
    # The fabric forwards nothing. The default route is there for kube-proxy's addresses.
    ip(name, *_pod_routes(but=number), f"route add default via {constants.GATEWAY}")
    run(*inside(name), "sysctl", "-qw", "net.ipv4.ip_forward=1")


def create_host(name, address, through=1):
    """A test host, which reaches Services through one node."""
    _attach(name, address)
    ip(
        name,
        *_pod_routes(),
        f"route add {constants.SERVICES} via {constants.node_address(through)}",
    )


def remove(namespace):
    note = STATE / "namespaces" / namespace
    # The kernel takes its time over a namespace, and the port's name may be needed again at once.
    if port := note.read_text():
        run("ip", "-n", FABRIC, "link", "delete", port, check=False)
    run("ip", "netns", "delete", namespace, check=False)
    note.unlink()


def remove_all():
    for note in list((STATE / "namespaces").glob("*")):
        remove(note.name)
