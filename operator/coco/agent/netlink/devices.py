"""The network devices that the agent adds to a pod: a VXLAN device for each port, and a veth pair.

Frames that the pod sends cross the veth pair on their way to the tunnel. That makes them lose their
route, which would otherwise learn the tunnel's smaller MTU. In the other direction, the pair leads
to the program that recognises the kubelet's connections.
"""

import errno
import socket
from typing import NamedTuple

from pyroute2 import IPRoute, NetlinkError

from coco.agent.netlink import tc_programs
from coco.agent.netlink.tc_programs import Program
from coco_elements.protocol.pod_tunnel import PORT

# The chart's gate reads the alias of POD_SIDE, so that name must not change.
POD_SIDE, TUNNEL_SIDE = "coco-pod", "coco-tunnel"
INGRESS, EGRESS = "coco-ingress", "coco-egress"
_LARGEST_MTU = 65000
_INGRESS_QDISC = 0xFFFF0000
# Without an IPv6 address of their own, the devices send nothing and add no route.
_NO_LINK_LOCAL = {"attrs": [("AF_INET6", {"attrs": [("IFLA_INET6_ADDR_GEN_MODE", 1)]})]}


class Interface(NamedTuple):
    """The pod's own interface."""

    name: str
    number: int
    mac: str
    gateways: tuple[str, ...]  # the next hops of its IPv4 routes


class Tunnel(NamedTuple):
    vni: int
    remote: str


class Devices:
    def __init__(self) -> None:
        self._route = IPRoute()
        self._links = {link.get("IFLA_IFNAME"): link for link in self._route.get_links()}

    def close(self) -> None:
        self._route.close()

    def index(self, name: str) -> int:
        return int(self._links[name]["index"])

    def interface_with(self, address: str) -> Interface | None:
        addresses = self._route.get_addr(family=socket.AF_INET)
        owners = {a["index"] for a in addresses if a.get("IFA_LOCAL") == address}
        for name, link in self._links.items():
            if (index := link["index"]) in owners:
                routes = self._route.get_routes(family=socket.AF_INET)
                hops = {r.get("RTA_GATEWAY") for r in routes if r.get("RTA_OIF") == index} - {None}
                return Interface(name, index, link.get("IFLA_ADDRESS"), tuple(sorted(hops)))
        return None

    @property
    def note(self) -> str:
        """What was last stored with `set_note`. It lasts as long as the devices do."""
        return (
            str(self._links[POD_SIDE].get("IFLA_IFALIAS") or "") if POD_SIDE in self._links else ""
        )

    def set_note(self, text: str) -> None:
        self._route.link("set", index=self.index(POD_SIDE), ifalias=text)

    @property
    def tunnels(self) -> dict[str, Tunnel]:
        """The VXLAN devices that are up."""
        links = {name: self._links[name] for name in (INGRESS, EGRESS) if name in self._links}
        settings = {
            name: link.get(("IFLA_LINKINFO", "IFLA_INFO_DATA"))
            for name, link in links.items()
            if link["state"] == "up"
        }
        return {
            name: Tunnel(data.get("IFLA_VXLAN_ID"), data.get("IFLA_VXLAN_GROUP"))
            for name, data in settings.items()
        }

    def ensure_veth_pair(self, interface: Interface) -> None:
        """POD_SIDE comes up last, so a pair that is up is complete."""
        if POD_SIDE in self._links and self._links[POD_SIDE]["state"] == "up":
            return
        self._delete(POD_SIDE)
        self._add(POD_SIDE, kind="veth", peer={"ifname": TUNNEL_SIDE, "mtu": _LARGEST_MTU})
        self._reload(TUNNEL_SIDE)
        self._on_receive(POD_SIDE, tc_programs.check_socket(interface.number))
        self._bring_up(TUNNEL_SIDE)
        self._bring_up(POD_SIDE)

    def replace_tunnels(
        self, tunnels: dict[str, Tunnel], programs: dict[str, Program], local: str
    ) -> None:
        """Each program gets the frames that its tunnel receives."""
        self._delete(INGRESS, EGRESS)
        for name, (vni, remote) in tunnels.items():
            self._add(
                name,
                kind="vxlan",
                vxlan_id=vni,
                vxlan_group=remote,
                vxlan_local=local,
                vxlan_port=PORT,
                # With one source port, a tunnel takes one conntrack entry on the node.
                vxlan_port_range={"low": PORT, "high": PORT + 1},
                vxlan_learning=0,
                vxlan_ttl=64,
            )
            self._on_receive(name, programs[name])
            try:
                self._bring_up(name)
            except NetlinkError as error:
                if error.code == errno.EADDRINUSE:
                    raise OSError(
                        f"the pod uses UDP port {PORT}, which the tunnel needs"
                    ) from error
                raise

    def delete_all(self) -> None:
        self._delete(INGRESS, EGRESS, POD_SIDE)

    def _reload(self, name: str) -> None:
        (self._links[name],) = self._route.link("get", ifname=name)

    def _add(self, name: str, **settings: object) -> None:
        self._route.link("add", ifname=name, mtu=_LARGEST_MTU, **settings)
        self._reload(name)

    def _on_receive(self, name: str, program: Program) -> None:
        self._route.tc("add", "ingress", self.index(name), _INGRESS_QDISC)
        with tc_programs.loaded(program) as descriptor:
            settings = {"parent": _INGRESS_QDISC, "name": "coco", "direct_action": True}
            self._route.tc("add-filter", "bpf", self.index(name), fd=descriptor, **settings)

    def _bring_up(self, name: str) -> None:
        if self._links[name].get(("IFLA_AF_SPEC", "AF_INET6")):
            self._route.link("set", index=self.index(name), IFLA_AF_SPEC=_NO_LINK_LOCAL)
        self._route.link("set", index=self.index(name), state="up")
        self._links[name]["state"] = "up"

    def _delete(self, *names: str) -> None:
        for name in names:
            if link := self._links.pop(name, None):
                self._route.link("del", index=link["index"])
