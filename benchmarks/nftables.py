"""Compares a filter, NAT and flow counters on one core with nftables in three namespaces.

Both get the same sender at the same rate, and both deliver to a namespace that drops the packets.
The result is packets delivered for each second of CPU time that the whole machine spends.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path
from statistics import median

from benchmarks.support import namespaces
from benchmarks.support.results import result, write
from benchmarks.support.traffic import BLOCKED, NAT_ADDRESSES, SIZES, reference_chain
from coco_elements.protocol.plan import InterfacePlan, VxlanPlan
from testbed.cores import CoreGroup, route

PPS, SECONDS, ROUNDS = 150_000, 2, 3
RULES = f"""table ip bench {{
  chain pass {{
    type filter hook forward priority 0;
    {"; ".join(f"ip saddr {network} drop" for network in BLOCKED)};
  }}
}}"""
SET = f"""table ip bench {{
  set blocked {{ type ipv4_addr; flags interval; elements = {{ {", ".join(BLOCKED)} }} }}
  chain pass {{ type filter hook forward priority 0; ip saddr @blocked drop; }}
}}"""
NAT = f"""table ip bench {{
  chain out {{ type nat hook postrouting priority 100; oif right snat to {NAT_ADDRESSES}; }}
}}"""
LOGGER = """table ip bench {
  set flows {
    typeof ip saddr . udp sport . ip daddr . udp dport; flags dynamic; timeout 60s; size 250000;
  }
  chain pass {
    type filter hook forward priority 0;
    update @flows { ip saddr . udp sport . ip daddr . udp dport counter };
  }
}"""


def _busy_seconds():
    """Derives the machine's busy time from its idle time, which the kernel measures exactly."""
    ticks = [int(n) for n in Path("/proc/stat").read_text().split()[1:9]]
    not_ours = (ticks[3] + ticks[4] + ticks[7]) / os.sysconf("SC_CLK_TCK")
    return time.monotonic() * os.cpu_count() - not_ours


def _arrived(namespace):
    """Returns the packets that the namespace has received.

    The driver would count a batch of datagrams as one, so `_measure` turns UDP segmentation offload
    off.
    """
    line = next(
        t for t in namespaces.run(namespace, "cat", "/proc/net/dev").splitlines() if "left" in t
    )
    return int(line.partition(":")[2].split()[1])


def _measure(names, size, *port):
    namespaces.run(names[-2], "ethtool", "-K", "right", "tx-udp-segmentation", "off")
    command = [*namespaces.inside(names[0]), sys.executable, "-m", "benchmarks.support.sender"]
    words = [*command, *map(str, (size, PPS, *port))]
    with subprocess.Popen(words, stdout=subprocess.PIPE) as sender:
        try:
            os.sched_setaffinity(sender.pid, {min(os.sched_getaffinity(0))})
            sender.stdout.readline()
            time.sleep(1)
            packets, busy = _arrived(names[-1]), _busy_seconds()
            time.sleep(SECONDS)
            busy = _busy_seconds() - busy
            return (_arrived(names[-1]) - packets) / busy
        finally:
            sender.kill()


def _nftables(size, filtering):
    with namespaces.row(5) as names:
        for number, (name, rules) in enumerate(
            zip(names[1:], (filtering, NAT, LOGGER), strict=False), 1
        ):
            namespaces.run(name, "sysctl", "-qw", "net.ipv4.ip_forward=1")
            for device in ("all", "left"):
                namespaces.run(name, "sysctl", "-qw", f"net.ipv4.conf.{device}.rp_filter=0")
            namespaces.ip(name, f"route add default via 198.20.{number}.2")
            namespaces.run(name, "nft", "-f", "-", text=rules)
        return _measure(names, size)


def _coco(size, kind):
    if kind == "vxlan":
        # Nothing has the remote address, so the last namespace drops these as it does the others.
        ports = VxlanPlan(vni=1, listen_port=4789), VxlanPlan(vni=1, remote="198.19.0.1", mtu=1500)
    else:
        ports = InterfacePlan(name="left"), InterfacePlan(name="right", mtu=1500)
    with (
        namespaces.row(3) as names,
        namespaces.entered(names[1]),
        tempfile.TemporaryDirectory() as folder,
    ):
        namespaces.ip(names[1], "route add default via 198.20.1.2")
        with CoreGroup(Path(folder), "b", "--port-address=0.0.0.0") as group:
            os.sched_setaffinity(group["b"].process.pid, {max(os.sched_getaffinity(0))})
            steps = (ports[0], *reference_chain(), ports[1])
            group.run(route(1, *((step, "b") for step in steps)))
            return _measure(names, size, *([4789] if kind == "vxlan" else []))


def main():
    if os.geteuid() or not all(map(shutil.which, ("ip", "nft", "ethtool"))):
        print("nftables: skipped, since it needs root, ip, nft and ethtool")
        return
    results = []
    for size in SIZES:
        rounds = [
            {name: _nftables(size, text) for name, text in (("rules", RULES), ("a set", SET))}
            | {kind: _coco(size, kind) for kind in ("vxlan", "interface")}
            for _ in range(ROUNDS)
        ]
        rate = median(found["vxlan"] for found in rounds)
        results.append(result(f"{size} B, vxlan ports", rate, "packets/CPU s"))
        for kind, ruleset in product(("vxlan", "interface"), ("rules", "a set")):
            ratio = median(found[kind] / found[ruleset] for found in rounds)
            name = f"{size} B, {kind} ports over nftables with {ruleset}"
            results.append(result(name, ratio, "ratio"))
    write("nftables", results)


if __name__ == "__main__":
    main()
