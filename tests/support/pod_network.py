"""A node, its pods and a core, as plain network namespaces. The test's thread is on the node."""

import contextlib
import os
import secrets
import socket
from functools import partial

from coco.agent import attach
from coco.agent.netlink.steering_rules import Mode
from coco.api.attachment_set import Attachment, Steering
from coco_elements.protocol.plan import AttachedPod, PodsPlan
from coco_elements.protocol.pod_tunnel import PORT
from testbed.cluster.shell import run
from testbed.cores import CoreGroup, route
from tests.support import network_namespace
from tests.support.forked_core import ForkedCore, start_fork_server

NODE, NODE_6 = "198.19.0.1", "2001:db8::1"
INGRESS, EGRESS = "198.19.255.1", "198.19.255.2"
_SERVICES = f"""
table ip services {{
  chain before {{
    type nat hook prerouting priority dstnat;
    ip daddr {INGRESS} udp dport {PORT} dnat to {NODE}:20000;
    ip daddr {EGRESS} udp dport {PORT} dnat to {NODE}:20001;
  }}
}}
"""


def ip(*commands):
    run("ip", "-batch", "-", input="\n".join(commands))


def steering(**settings):
    defaults = {"ingress": INGRESS, "egress": EGRESS, "peers": ["0.0.0.0/0", "::/0"]}
    return Steering.model_validate(defaults | settings)


class Pod:
    def __init__(self, number, sandbox):
        self.name, self.sandbox, self.key = f"pod-{number}", sandbox, secrets.token_hex(9)
        self.address, self.address_6 = f"198.19.0.{number}", f"2001:db8::{number}"
        ip(
            f"link add {self.name} type veth peer name eth0 netns {sandbox.pid}",
            f"addr add {NODE}/32 dev {self.name}",
            f"addr add {NODE_6}/128 dev {self.name} nodad",
            f"addr add fe80::1/64 dev {self.name} nodad",
            f"link set {self.name} up",
            f"route add {self.address} dev {self.name}",
            f"route add {self.address_6} dev {self.name}",
        )
        with sandbox.entered():
            run("sysctl", "-qw", "net.ipv4.conf.all.rp_filter=1")
            ip(
                "link set lo up",
                "link set eth0 addrgenmode none",
                "link set eth0 up",
                f"addr add {self.address}/32 dev eth0",
                f"addr add {self.address_6}/128 dev eth0 nodad",
                f"route add default via {NODE} dev eth0 onlink",
                f"route add ::/0 via {NODE_6} dev eth0 onlink",
            )

    def wanted(self, mode=Mode.STEER, probe_ports=(), **settings):
        mine = {"name": self.name, "uid": self.name, "address": self.address, "key": self.key}
        pod = Attachment(**mine, probe_ports=list(probe_ports))
        return attach.Wanted(pod, steering(**settings), mode)

    def attach(self, *arguments, **settings):
        with self.sandbox.entered():
            attach.attach(self.wanted(*arguments, **settings))

    def socket(self, kind=socket.SOCK_STREAM, family=socket.AF_INET):
        with self.sandbox.entered():
            made = socket.socket(family, kind)
        made.settimeout(60)
        return made

    def run(self, *command, **options):
        with self.sandbox.entered():
            return run(*command, **options)

    def network(self):
        """Everything that attaching could have changed."""
        listings = "ip link; ip addr; ip route; ip -6 route; ip route show cache; nft list ruleset"
        return self.run("sh", "-ec", f"{listings}; tc qdisc").stdout


class PodNetwork(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self._folder, self._count = folder, 1
        start_fork_server()
        self._node = self._namespace()
        self.enter_context(self._node.entered())
        ip("link set lo up", f"addr add {NODE}/32 dev lo", "route add 198.19.255.0/24 dev lo")
        run("sysctl", "-qw", "net.ipv4.ip_forward=1", "net.ipv6.conf.all.forwarding=1")
        run("nft", "-f", "-", input=_SERVICES)

    def pod(self):
        self._count += 1
        return Pod(self._count, self._namespace())

    def start_chain(self, pods, *elements, egress=None, **port):
        """Returns its core. `pods` are known to the chain, but not attached yet."""
        flags = f"--address={NODE}", "--wildcard"
        launch = partial(ForkedCore, sandbox=self._node)
        cores = self.enter_context(CoreGroup(self._folder, "a", *flags, launch=launch))
        ingress = PodsPlan(listen_port=20000, gateway=bool(egress), **port)
        works = ingress, *elements, egress or PodsPlan(listen_port=20001)
        listed = [
            AttachedPod(name=pod.name, address=pod.address, ipv6_address=pod.address_6, key=pod.key)
            for pod in pods
        ]
        cores.run(route(1, *((work, "a") for work in works)), pods={"c": listed})
        return cores

    def _namespace(self):
        return self.enter_context(network_namespace.create())


def unmet_requirement():
    if os.geteuid() or run("sh", "-c", "unshare --net nft list ruleset", check=False).returncode:
        return "it needs root, network namespaces and nft"
    return None
