"""The firewall and the NAT in the user-space datapath of Open vSwitch, with its conntrack."""

import contextlib
import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from benchmarks.support import namespaces
from benchmarks.support.traffic import BLOCKED
from benchmarks.wire.network import NAT_ADDRESS, SIDES, datapath_cpus
from testbed.cores import until

PROGRAMS = "ovsdb-tool", "ovsdb-server", "ovs-vsctl", "ovs-ofctl", "ovs-vswitchd"


def _flows(nat):
    """Port 1 leads to the client, and port 2 to the server."""
    commit = f"ct(commit,nat(src={NAT_ADDRESS}))" if nat else "ct(commit)"
    return [
        f"table=0,ip,actions=ct(table=1{',nat' if nat else ''})",
        "table=1,priority=30,in_port=1,ip,ct_state=+trk+est,actions=2",
        "table=1,priority=30,in_port=2,ip,ct_state=+trk+est,actions=1",
        *(f"table=1,priority=20,ip,nw_src={network},actions=drop" for network in BLOCKED),
        f"table=1,priority=10,in_port=1,ip,ct_state=+trk+new,actions={commit},2",
    ]


def _bridge(name):
    return f"-- add-br {name} -- set bridge {name} datapath_type=netdev"


def _bridges(network):
    """The arguments of ovs-vsctl. A tunnel needs a bridge of its own for its outer packets."""
    commands = [_bridge("wire"), "-- set-fail-mode wire secure"]
    for number, side in enumerate(SIDES, 1):
        port, settings = side.device, f"ofport_request={number}"
        if network.tunnelled:
            commands += [_bridge(f"br-{port}"), f"-- add-port br-{port} {port}"]
            options = f"remote_ip={side.outer_host},key={side.vni},dst_port={side.udp_port}"
            port, settings = f"vx-{port}", f"{settings} type=vxlan options={options}"
        commands.append(f"-- add-port wire {port} -- set interface {port} {settings}")
    return " ".join(commands).split()


def _prepare_hosts(network):
    """Does by hand what this datapath cannot: ARP, and inside tunnels checksums and segments."""
    macs = [
        json.loads(namespaces.run(name, "ip", "-json", "link", "show", device))[0]["address"]
        for name, _, device in network.hosts
    ]
    for (name, side, device), other in zip(network.hosts, reversed(macs), strict=True):
        namespaces.ip(name, f"neigh add {side.gateway} lladdr {other} dev {device}")
        if network.tunnelled:
            namespaces.run(name, "ethtool", "-K", side.host_device, "tx", "off")
            bridge = f"br-{side.device}"
            namespaces.ip(
                network.middle,
                f"addr flush dev {side.device}",
                f"link set {side.device} arp off",
                f"addr add {side.outer_middle}/24 dev {bridge}",
                f"link set {bridge} up",
            )


@contextlib.contextmanager
def forward(network, nat):
    """Yields the CPU that it runs on."""
    cpus = datapath_cpus(1)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        variables = os.environ | {f"OVS_{kind}DIR": str(folder) for kind in ("RUN", "DB", "LOG")}

        def run(*command, text=None):
            words = [*namespaces.inside(network.middle), *command]
            subprocess.run(words, input=text, text=True, env=variables, check=True)

        def start(*command):
            words = *command, "-vconsole:err", "-vsyslog:off"
            stack.enter_context(namespaces.running(network.middle, *words, env=variables))

        share = Path(shutil.which("ovsdb-tool")).parents[1] / "share/openvswitch"
        run("ovsdb-tool", "create", folder / "conf.db", share / "vswitch.ovsschema")
        start("ovsdb-server", f"--remote=punix:{folder}/db.sock")
        until((folder / "db.sock").exists, 10)
        # Large frames make it several times faster, but it cannot carry them through a tunnel.
        large_frames = f"other_config:userspace-tso-enable={str(not network.tunnelled).lower()}"
        run("ovs-vsctl", "--no-wait", "init", "--", "set", "Open_vSwitch", ".", large_frames)
        start("taskset", "--cpu-list", cpus[0], "ovs-vswitchd")
        run("ovs-vsctl", "--timeout=30", *_bridges(network))
        run("ovs-ofctl", "add-flows", "wire", "-", text="\n".join(_flows(nat)))
        _prepare_hosts(network)
        yield cpus
