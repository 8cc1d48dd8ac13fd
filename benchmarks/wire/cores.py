"""The three functions as a chain on real core processes."""

import contextlib
import os
import secrets
import tempfile
from itertools import cycle
from pathlib import Path

from benchmarks.support import namespaces
from benchmarks.support.traffic import typical_configs
from benchmarks.wire.network import (
    CLIENT,
    INSIDE_GATEWAY,
    MTU,
    NAT_ADDRESS,
    SIDES,
    TUNNEL_MTU,
    datapath_cpus,
)
from benchmarks.wire.nftables import route_in_kernel
from coco.agent import attach
from coco.agent.netlink.steering_rules import Mode
from coco.api.attachment_set import Attachment, Steering
from coco_elements.protocol import pod_tunnel
from coco_elements.protocol.plan import AttachedPod, InterfacePlan, PodsPlan, VxlanPlan
from testbed.cores import CoreGroup, element, route

# The address of each pods port's Service, and the UDP port on which the core listens for it.
_SERVICES = {"198.19.255.1": 20000, "198.19.255.2": 20001}


def elements(nat):
    translation = element("nat", "nat", address=NAT_ADDRESS, insideAddress=INSIDE_GATEWAY)
    firewall = element("firewall", "firewall", **typical_configs()["firewall"])
    return [firewall, *([translation] if nat else []), element("logger", "logger")]


@contextlib.contextmanager
def running(network, works, names, pods=None, flags=()):
    """Yields the cores. The first has the first half of the stages, and the last the rest."""
    cpus = datapath_cpus(len(names))
    steps = [(work, names[len(names) * at // len(works)]) for at, work in enumerate(works)]
    with (
        namespaces.entered(network.middle),
        tempfile.TemporaryDirectory() as folder,
        CoreGroup(Path(folder), names, "--port-address=0.0.0.0", "--poll", *flags) as group,
    ):
        for core, cpu in zip(group.running(), cycle(cpus)):
            os.sched_setaffinity(core.process.pid, {cpu})
        group.run(route(1, *steps), pods=pods)
        for core in group.running():
            for stage in core.report().chains["c"].stages.values():
                if stage.io_message:
                    raise RuntimeError(stage.io_message)
        yield group


def port(side, tunnelled, xdp=False):
    if not tunnelled:
        return InterfacePlan(name=side.device, mtu=MTU, xdp=xdp)
    remote = {"remote": side.outer_host, "remote_port": side.udp_port}
    return VxlanPlan(vni=side.vni, listen_port=side.udp_port, mtu=TUNNEL_MTU, **remote)


@contextlib.contextmanager
def forward(network, nat, names="a", flags=(), xdp=False):
    """Runs one core for each letter in `names`, and yields their CPUs."""
    ingress, egress = (port(side, network.tunnelled, xdp) for side in SIDES)
    with running(network, [ingress, *elements(nat), egress], names, flags=flags):
        yield datapath_cpus(len(names))


@contextlib.contextmanager
def forward_for_pod(network, nat):
    """Attaches the client as the node agent does. The namespace in the middle is the node."""
    route_in_kernel(network)
    rules = "".join(
        f"ip daddr {address} udp dport {pod_tunnel.PORT} dnat to {INSIDE_GATEWAY}:{port};"
        for address, port in _SERVICES.items()
    )
    chain = f"chain services {{ type nat hook prerouting priority dstnat; {rules} }}"
    namespaces.run(network.middle, "nft", "-f", "-", text=f"table ip node {{ {chain}\n}}")
    pod = {"name": "client", "address": CLIENT, "key": secrets.token_hex(9)}
    ingress, egress = (PodsPlan(listen_port=port) for port in _SERVICES.values())
    steering = dict(zip(("ingress", "egress"), _SERVICES, strict=True), peers=["0.0.0.0/0"])
    wanted = Attachment(uid="client", **pod), Steering.model_validate(steering), Mode.STEER
    with running(network, [ingress, *elements(nat), egress], "a", {"c": [AttachedPod(**pod)]}):
        with namespaces.entered(network.client):
            attach.attach(attach.Wanted(*wanted))
        yield datapath_cpus(1)
