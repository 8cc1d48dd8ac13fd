"""Records the names, arguments, flags and schemas that a release offers."""

import ast
import inspect
import re

from tests.compatibility.support import files, surface

# These fields take text with a syntax of its own, of which a schema says nothing.
_NETWORKS = ["10.0.0.1", "10.0.0.0/8", "10.0.0.0/255.0.0.0", "0.0.0.0/0", "2001:db8::/32", "::1"]
_PORTS = [0, 23, "23", 65535, "1024-65535", "1024 - 2047", "0-65535"]
_PROTOCOLS = ["tcp", "TCP", "udp", "sctp", "icmp", "icmpv6", "igmp", "gre", "esp", "any", 0, "255"]
_RATES = ["100Mbps", "400 Mbps", "1Gbit/s", "50MB/s", "48MiB/s", "1.5kpps", "10 packets/s", "1Bps"]
_CLASSBENCH = "@10.0.0.0/8\t0.0.0.0/0\t0 : 65535\t23 : 23\t0x06/0xFF\t0x0000/0x0000"
_RULES = [
    *({"action": "drop", key: value} for key in ("src", "dst") for value in _NETWORKS),
    *({"action": "allow", key: value} for key in ("srcPorts", "dstPorts") for value in _PORTS),
    *({"action": "drop", "protocol": value} for value in _PROTOCOLS),
    *({"action": "allow", "from": value} for value in ("ingress", "egress", "any")),
]
_SOURCES = [
    {"configMap": "acl", "key": "acl1_10k", "action": "allow"},
    {"file": "/rules/acl"},
    {"text": _CLASSBENCH},
    {"text": "- {action: drop, protocol: tcp}"},
]
_BACKENDS = ["10.0.0.5", "10.0.0.5:8080", {"address": "10.0.0.5", "port": 1, "weight": 0}]
_SIGNATURES = [{"id": 1, "text": "é" * 128}, {"hex": "90 90Ff"}, {"regex": r"(?i)union\s+\x00"}]
_CONFIGS = [
    {},
    *({"rules": [rule]} for rule in _RULES),
    *({"rulesFrom": source} for source in _SOURCES),
    *({key: v} for key in ("address", "insideAddress", "nextHop") for v in _NETWORKS),
    {"address": "192.0.2.0/24"},
    *({"sources": [value]} for value in _NETWORKS),
    *({"ports": value} for value in _PORTS),
    *({"address": "10.0.0.1", "port": 80, "backends": [value]} for value in _BACKENDS),
    *({"rate": value} for value in _RATES),
    *({"signatures": [value]} for value in _SIGNATURES),
]
# Names that users meet, but that are in none of the manual's tables of reasons.
_OTHER_WORDS = {
    *("PushAside", "ScaleOut", "ScaleIn", "ScalingCalledOff", "CoreReplaced", "NoHandover"),
    *("matches", "alerts", "unlogged", "untracked", "flows_refused", "state_refused"),
    *("/scaling-paused", "/r-squared", "coco_sfc.elements", "COCO_TOKEN", "COCO_KERNEL_CACHE"),
}


def _public_names(module):
    """The names that a module lists or defines, without those that it only imports."""
    names = set(getattr(module, "__all__", ()))
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign | ast.AugAssign):
            stored = (n for n in ast.walk(node) if isinstance(getattr(n, "ctx", None), ast.Store))
            names |= {n.id for n in stored if isinstance(n, ast.Name)}
    return [name for name in names if not name.startswith("_")]


def _words(root):
    """Condition types and reasons, drop reasons, and the other words that scripts match on."""
    status = "".join((root / f"docs/{page}.md").read_text() for page in ("resources", "operations"))
    rows = "\n".join(line for line in status.splitlines() if line.startswith("| `"))
    drops = (root / "docs/metrics.md").read_text().partition("## Drop reasons")[2]
    listed = re.findall(r"`([A-Z][A-Za-z]+)`", rows)
    listed += re.findall(r"`(\w+)`", "".join(re.findall(r"(?m)^\| ([^|]+)", drops)))
    # The manual also names reasons that come from Kubernetes, which the source only passes on.
    in_source = surface.strings_in_source(root)
    assert in_source >= _OTHER_WORDS, _OTHER_WORDS - in_source
    return sorted(in_source.intersection(listed) | _OTHER_WORDS)


def record(root, folder):
    names = {module.__name__: _public_names(module) for module in surface.sdk_modules()}
    names |= {f"coco_elements.builtin.{kind}": [name] for kind, name in surface.BUILTIN.items()}
    parts = {
        "python": surface.python_api(names),
        "flags": surface.command_lines(),
        "configs": surface.element_configs(),
        "config-values": {
            kind: [config for config in _CONFIGS if surface.accepts(kind, config)]
            for kind in surface.BUILTIN
        },
        "crds": surface.crds(root),
        "chart": surface.chart(root),
        "project": surface.project(root),
        "words": _words(root),
    }
    for name, part in parts.items():
        files.write(folder / f"surface/{name}.json", part)
