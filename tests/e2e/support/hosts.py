"""Two test hosts with ordinary Linux VXLAN devices, one on each side of a chain."""

import contextlib
import re
import signal
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

from testbed.cluster import constants, network
from testbed.cluster.shell import run, wait_for

CLIENT, SERVER = "coco-client", "coco-server"
OUTSIDE = {CLIENT: "198.18.0.100", SERVER: "198.18.0.101"}
INSIDE = {CLIENT: "198.18.200.1", SERVER: "198.18.200.2"}
PORTS = {
    "ingress": {"vxlan": {"vni": 100, "remote": OUTSIDE[CLIENT]}},
    "egress": {"vxlan": {"vni": 200, "remote": OUTSIDE[SERVER]}},
}
_PEER = sys.executable, str(Path(__file__).with_name("peer.py"))


class Hosts(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        for through, (name, address) in enumerate(OUTSIDE.items(), 1):
            if (constants.STATE / "namespaces" / name).exists():
                network.remove(name)
            network.create_host(name, address, through)
            self.callback(network.remove, name)

    def connect(self, chain, node_ports=False):
        self.attach(chain, node_ports)
        self.serve()

    def attach(self, chain, node_ports=False):
        """Offloads stay at their defaults."""
        for name, side in ((CLIENT, "ingress"), (SERVER, "egress")):
            endpoint, vni = chain["status"][side], PORTS[side]["vxlan"]["vni"]
            address, port = endpoint["address"], endpoint["port"]
            if node_ports:
                address, port = constants.node_address(1), endpoint["nodePort"]
            network.ip(
                name,
                f"link add vx0 type vxlan id {vni} dstport 4789 dev eth0 nolearning",
                f"addr add {INSIDE[name]}/24 dev vx0",
                "link set vx0 up",
            )
            everyone = "00:00:00:00:00:00", "dev", "vx0", "dst", address, "port", port
            run("bridge", "-n", name, "fdb", "append", *everyone)

    def serve(self):
        server = self.start(SERVER, *_PEER, "serve", INSIDE[SERVER], 23, 80)
        assert server.stdout.readline() == "listening\n"
        wait_for("a ping to pass", self.ping, 30)

    def start(self, host, *command):
        words = [str(word) for word in (*network.inside(host), *command)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        process = self.enter_context(subprocess.Popen(words, text=True, **pipes))
        self.callback(process.kill)
        return process

    def route_through(self, address):
        """Makes both hosts reach Services by way of this node."""
        for name in OUTSIDE:
            network.ip(name, f"route replace {constants.SERVICES} via {address}")

    def begin_pings(self):
        return Pings(self)

    def ping(self, *flags):
        command = "ping", "-c3", "-i0.05", "-W1", *flags, INSIDE[SERVER]
        return " 0% packet loss" in run(*network.inside(CLIENT), *command, check=False).stdout

    def begin_transfer(self, port=80, megabytes=10, rate=0):
        """With a rate in MB/s, it goes on until `end_transfer`, or for `megabytes` at most."""
        return self.start(CLIENT, *_PEER, "send", INSIDE[SERVER], port, megabytes, rate)

    def end_transfer(self, transfer):
        """The bytes moved, and the hashes of what was sent, what arrived and what came back."""
        return transfer.communicate(timeout=120)[0].split()

    def transfer(self, port=80):
        return self.end_transfer(self.begin_transfer(port))


class Pings:
    """Fifty a second through the chain, to tell for how long it carried none."""

    def __init__(self, hosts):
        self._hosts, self._file = hosts, hosts.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115
        command = *network.inside(CLIENT), "ping", "-nD", "-i0.02", INSIDE[SERVER]
        self._process = hosts.enter_context(subprocess.Popen(command, stdout=self._file))
        hosts.callback(self._process.kill)
        wait_for("the first answer", lambda: self._file.seek(0, 2) > 200, 30)

    def end(self):
        """Waits until they pass. Returns how many were lost, and the longest silence in seconds."""
        wait_for("a ping to pass", self._hosts.ping, 60)
        self._process.send_signal(signal.SIGINT)
        self._process.wait()
        self._file.seek(0)
        answers = re.findall(r"\[([0-9.]+)\] 64 bytes .* icmp_seq=([0-9]+)", self._file.read())
        times, numbers = [float(at) for at, _ in answers], {int(number) for _, number in answers}
        silence = max(after - before for before, after in pairwise([*times, time.time()]))
        return max(numbers) - len(numbers), silence


def assert_intact(result):
    size, sent, arrived, returned = result
    assert int(size) > 0
    assert sent == arrived == returned
