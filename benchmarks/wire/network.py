"""A client and a server in network namespaces, with one between them for the datapath."""

import contextlib
import os
from typing import NamedTuple

from benchmarks.support import namespaces

CLIENT, INSIDE_GATEWAY = "10.200.0.2", "10.200.0.1"
SERVER, NAT_ADDRESS = "192.0.2.2", "192.0.2.1"
MTU, TUNNEL_MTU = 1500, 1450


class Side(NamedTuple):
    """The link between one host and the namespace in the middle."""

    device: str  # in the middle
    host_device: str
    host: str  # the address that the applications use
    gateway: str
    # These are for VXLAN.
    outer_host: str
    outer_middle: str
    vni: int
    udp_port: int


SIDES = (
    Side("left", "right", CLIENT, INSIDE_GATEWAY, "198.20.0.1", "198.20.0.2", 1, 4789),
    Side("right", "left", SERVER, NAT_ADDRESS, "198.20.1.2", "198.20.1.1", 2, 4790),
)


class Network(NamedTuple):
    client: str
    middle: str
    server: str
    tunnelled: bool

    @property
    def hosts(self):
        """Each host's namespace, with its side and the device that its applications use."""
        ends = zip((self.client, self.server), SIDES, strict=True)
        return [(name, side, "vx0" if self.tunnelled else side.host_device) for name, side in ends]


def vxlan_device(name, side, remote):
    """The `ip` commands that make one end of a side's tunnel."""
    tunnel = f"id {side.vni} remote {remote} dstport {side.udp_port} nolearning"
    return f"link add {name} mtu {TUNNEL_MTU} type vxlan {tunnel}", f"link set {name} up"


def datapath_cpus(count):
    """The CPUs for a datapath in user space. The applications get the others, if there are any."""
    return sorted(os.sched_getaffinity(0))[-count:]


@contextlib.contextmanager
def build(tunnelled):
    """Offloads are left at their defaults. Nothing forwards packets yet."""
    with namespaces.row(3, MTU) as names:
        network = Network(*names, tunnelled)
        for name, side, device in network.hosts:
            if tunnelled:
                namespaces.ip(name, *vxlan_device(device, side, side.outer_middle))
            else:
                namespaces.ip(name, f"addr flush dev {device}")
                namespaces.ip(network.middle, f"addr flush dev {side.device}")
            address = f"addr add {side.host}/24 dev {device}"
            namespaces.ip(name, address, f"route add default via {side.gateway}")
        yield network
