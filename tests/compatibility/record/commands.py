"""Records what a release's commands print and write for a set of inputs."""

import shutil
import struct
import tempfile
from pathlib import Path

import yaml

from testbed.packets import ARP, frame, ip, ping
from tests.compatibility.support import commands, files

# Each command, and whether its values are compared too. They are not where they depend on measured
# costs, which a later release may measure again, or on a free choice among equal placements.
_COMMANDS = {
    "validate gateway.yaml shared.yaml web.yaml demo.yaml": True,
    "validate wrong.yaml": True,
    "validate missing.yaml": True,
    "validate too-large.yaml": True,
    "plan shared.yaml --model paper --cores 2": True,
    "plan shared.yaml --model paper --cores 2 --hop-delay 3 --strategy greedy": True,
    "plan shared.yaml --model paper --cores 1": True,
    "plan shared.yaml --model paper --headroom 0.5 --cores 2": True,
    "plan gateway.yaml shared.yaml": False,
    "simulate shared.yaml --model paper --load load.csv --quiet 30": True,
    "simulate shared.yaml --model paper --load load.csv --peak 80MB/s --policy scale-out": True,
    "simulate shared.yaml --load wrong.yaml": True,
    "run every-type.yaml --pcap in.pcap --out out.pcap --records records.jsonl": True,
    "profile classifier --pcap in.pcap --seconds 0.1": False,
}
_SERVICE = {"address": "192.0.2.100", "port": 80, "backends": ["192.0.2.11:8080", "192.0.2.12"]}
_EVERY_TYPE = {
    "classifier": {"rules": [{"action": "drop", "protocol": "tcp", "dstPorts": 23}]},
    "firewall": {"rules": [{"action": "drop", "src": "10.0.9.0/24"}]},
    "ratelimiter": {"rate": "1Gbps"},
    "analyzer": {"signatures": [{"id": 7, "text": "/etc/passwd"}, {"regex": "(?i)union +select"}]},
    "alert": {"action": "drop"},
    "logger": {"payloadCrc": True},
    "loadbalancer": _SERVICE,
    "nat": {"sources": ["10.1.0.0/16"]},
}
_FRAMES = [
    *(frame(dst="192.0.2.100", sport=2000 + n, payload=b"GET /") for n in range(6)),
    frame(dst="192.0.2.100", dport=81),
    frame(dport=23),
    frame(src="10.0.9.1"),
    frame(sport=3000, payload=b"GET /etc/passwd"),
    frame(sport=3001, payload=b"UNION  SELECT"),
    frame("2001:db8::1", "2001:db8::2", "udp", 53, 53, b"question", vlans=1),
    # The NAT picks ports at random, so it gets only a packet that it cannot translate.
    ip("10.1.0.1", "10.0.0.2", "gre", bytes(8)),
    ping("10.0.0.1", "10.0.0.2", 5),
    frame()[:30],
    ARP,
]


def _chain(name, elements, **more):
    spec = {"throughput": "1MB/s", "elements": elements} | more
    return _resource("ServiceChain", name, spec)


def _resource(kind, name, spec):
    about = {"apiVersion": "coco-sfc.io/v1alpha1", "kind": kind, "metadata": {"name": name}}
    return about | {"spec": spec}


def _write_inputs(root, folder):
    for name in ("gateway", "shared", "web", "demo"):
        shutil.copy(root / f"examples/{name}.yaml", folder)
    every = [{"name": k, "profile": k, "config": config} for k, config in _EVERY_TYPE.items()]
    costly = {"base": 0.95, "perMBps": 0.01}
    manifests = {
        "every-type": [_chain("all", every)],
        "wrong": [
            _chain("rate", [{"name": "a", "profile": "logger"}], throughput="5"),
            _chain("config", [{"name": "a", "profile": "nat", "config": {"prots": 1}}]),
            _chain("profile", [{"name": "a", "profile": "missing"}]),
        ],
        "too-large": [
            _resource("ElementProfile", "large", {"type": "logger", "cpu": costly}),
            _chain("large", [{"name": "a", "profile": "large"}]),
        ],
    }
    for name, resources in manifests.items():
        (folder / f"{name}.yaml").write_text(yaml.safe_dump_all(resources, sort_keys=False))
    (folder / "load.csv").write_text("seconds,MB/s\n0,20\n30,70\n60,70\n70,10\n200,10\n")
    capture = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    for number, data in enumerate(_FRAMES):
        capture += struct.pack("<IIII", 1_800_000_000, number * 1000, len(data), len(data)) + data
    (folder / "in.pcap").write_bytes(capture)


def record(root, folder):
    (inputs := folder / "inputs").mkdir(exist_ok=True)
    _write_inputs(root, inputs)
    found = {}
    for line, exact in _COMMANDS.items():
        with tempfile.TemporaryDirectory() as scratch:
            outcome = commands.outcome(line, exact, inputs, Path(scratch))
        found[line] = {"exact": exact, "outcome": outcome}
    files.write(folder / "commands.json", found)
