"""Large rule sets, and rules from elsewhere than the config."""

import ipaddress
import json
import random

import numpy as np
import pytest

from coco.manifests import loader
from coco_elements.testing import Bench
from testbed.manifests import chain, element, text
from testbed.packets import frame, ip
from tests.support.data import shared

LINE = "@10.0.0.0/8\t0.0.0.0/0\t0 : 65535\t23 : 23\t0x06/0xFF\t0x0000/0x0000\t"


def ranges(line):
    """The least and the most of each of the five fields."""
    src, dst, sport, dport, protocol = line[1:].split("\t")[:5]
    found = [(int(n[0]), int(n[-1])) for n in map(ipaddress.ip_network, (src, dst))]
    number = int(protocol[:4], 16)
    found.append((number, number) if protocol.endswith("FF") else (0, 255))
    return found + [tuple(map(int, ports.split(":"))) for ports in (sport, dport)]


@pytest.mark.parametrize("name", ["acl1_1k", "fw1_1k", "acl1_10k"])
def test_classbench_verdicts_equal_those_of_a_linear_scan(name):
    path, chance = shared(f"data/rules/{name}"), random.Random(name)
    table = np.array([ranges(line) for line in path.read_text().splitlines()])
    least, most = table[:, :, 0], table[:, :, 1]
    frames, firsts = [], []
    for bounds in chance.choices(table.tolist(), k=4000):
        # In a rule, on its edge, or just outside it.
        near = [chance.choice([a, b, chance.randint(a, b)] * 5 + [a - 1, b + 1]) for a, b in bounds]
        src, dst = (value % (1 << 32) for value in near[:2])
        protocol = near[2] if near[2] in (1, 6, 17, 47) else chance.choice([6, 17])
        ports = [value % 65536 if protocol in (6, 17) else 0 for value in near[3:]]
        values = np.array([src, dst, protocol, *ports])
        matching = np.flatnonzero(((least <= values) & (values <= most)).all(1))
        firsts.append(matching[0] if len(matching) else None)
        kind = {6: "tcp", 17: "udp"}.get(protocol)
        frames.append(
            frame(src, dst, kind, *ports) if kind else ip(src, dst, protocol, b"\x09" * 8)
        )
    listed = Bench("classifier", rulesFrom={"file": str(path)}).element.config.all_rules
    assert len(listed) == len(table)
    # Actions by chance tell the first match from any other.
    actions = [chance.choice(["allow", "drop"]) for _ in listed]
    rules = []
    for rule, action in zip(listed, actions, strict=True):
        rules.append({"action": action, "src": str(rule.src), "dst": str(rule.dst)})
        rules[-1] |= {"protocol": rule.protocol or "any"}
        if rule.names_ports:
            rules[-1] |= {"srcPorts": "{}-{}".format(*rule.src_ports)}
            rules[-1] |= {"dstPorts": "{}-{}".format(*rule.dst_ports)}
    kept = [f for f, n in zip(frames, firsts, strict=True) if n is None or actions[n] == "allow"]
    assert Bench("classifier", rules=rules).run(*frames) == kept
    assert 1000 < len(kept) < 3000


def config_map(**data):
    return {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "acl"}, "data": data}


def load(source, *more):
    resource = chain("c", element("a", config={"rulesFrom": source}))
    return loader.load([("f", text(resource, *more).encode())])


@pytest.mark.parametrize(
    "content",
    [
        f"\ufeff# telnet\r\n{LINE}\r\n",
        "- {action: drop, protocol: tcp, dstPorts: 23}",
        "- {action: Deny, dstPorts: [ssh, telnet]}",
    ],
    ids=["classbench", "yaml", "yaml with lists"],
)
def test_rules_come_from_a_config_map(content):
    found = load({"configMap": "acl"}, config_map(rules=content))
    (config,) = found.requests["default"]["c"].configs.values()
    bench = Bench("classifier", **json.loads(config))
    assert bench.run(frame(dport=23), frame(dport=24)) == [frame(dport=24)]


@pytest.mark.parametrize(
    ("source", "data", "words"),
    [
        ({"configMap": "other"}, {}, "no ConfigMap other"),
        ({"configMap": "acl"}, {"a": "", "b": ""}, "one of the keys of ConfigMap acl: a, b"),
        ({"configMap": "acl"}, {"a": f"{LINE}\n@10.0.0.0/8"}, "line 2 is no ClassBench rule"),
        ({"configMap": "acl"}, {"a": LINE.replace("23 : 23", "9 : 1")}, "line 1: dstPorts"),
        ({"configMap": "acl"}, {"a": "- {action: refuse}"}, "rule 1: action"),
        ({"configMap": "acl"}, {"a": "- {action: drop, src: [[]]}"}, "flat list"),
        ({"configMap": "acl"}, {"a": "- &a {action: drop}\n- *a"}, "no aliases"),
        ({"configMap": "acl", "file": "x"}, {}, "exactly one of"),
        ({"configMap": "other/acl"}, {}, "configMap"),
    ],
)
def test_a_bad_source_of_rules_is_named(source, data, words):
    (mistake,) = load(source, config_map(**data)).diagnostics
    assert words in str(mistake)
