"""Attaches and detaches the pod whose network namespace the calling thread is in.

All state is in that namespace, so traffic does not depend on the agent, and a new agent finds what
the last one did.
"""

from contextlib import closing
from typing import NamedTuple

from pyroute2 import NetlinkError

from coco.agent import open_connections
from coco.agent.netlink import devices, nftables, steering_rules
from coco.agent.netlink.devices import Devices, Tunnel
from coco.agent.netlink.steering_rules import TABLE, Mode
from coco.api.attachment_set import Attachment, Steering
from coco_elements.protocol.plan import digest
from coco_elements.protocol.pod_tunnel import Key

# What the kernel's refusals are raised as.
ERRORS = OSError, NetlinkError
# Raise this when the rules change, so that a new agent replaces those of an older one.
_RULES_VERSION = 1


class AddressMissing(Exception):
    """The namespace lacks the pod's address, as it does until a new sandbox is reported."""


class Wanted(NamedTuple):
    pod: Attachment
    steering: Steering
    mode: Mode


def _tunnels(pod: Attachment, steering: Steering) -> dict[str, Tunnel]:
    vni = Key.parse(pod.key).vni
    tunnels = {devices.INGRESS: Tunnel(vni, steering.ingress)}
    return tunnels | ({devices.EGRESS: Tunnel(vni + 1, steering.egress)} if steering.egress else {})


def attach(wanted: Wanted) -> None:
    """Changes nothing if all is as wanted. A pod that cannot have its tunnels is blocked."""
    pod, steering, mode = wanted
    with closing(Devices()) as links:
        if not (interface := links.interface_with(pod.address)):
            raise AddressMissing(f"its network namespace does not have the address {pod.address}")
        settings = _RULES_VERSION, pod.key, pod.node_address, pod.probe_ports, steering.revision
        note, tunnels = f"{mode} {digest(repr((settings, interface)))}", _tunnels(pod, steering)
        if links.note == note and links.tunnels == tunnels and nftables.has_table(TABLE):
            return
        links.ensure_veth_pair(interface)
        if links.tunnels != tunnels:
            try:
                programs = steering_rules.tunnel_programs(pod, interface)
                links.replace_tunnels(tunnels, programs, pod.address)
            except ERRORS:
                if steering.bypass:
                    nftables.delete_table(TABLE)
                else:
                    steering_rules.install(pod, steering, Mode.BLOCK, interface, links)
                raise
        # A gateway changes the path of open connections, so they cannot go on.
        announcing = mode == Mode.STEER and steering.egress
        before = open_connections.find(steering) if announcing else set()
        open_connections.announce(before, pod, steering)
        steering_rules.install(pod, steering, mode, interface, links)
        links.set_note(note)
        if announcing:
            open_connections.announce(open_connections.find(steering) - before, pod, steering)


def detach() -> None:
    """Removes all that `attach` has added."""
    nftables.delete_table(TABLE)
    with closing(Devices()) as links:
        links.delete_all()
