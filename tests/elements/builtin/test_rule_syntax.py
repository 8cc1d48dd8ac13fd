"""Rules as people write them: lists, names and any letter case."""

import json

import pytest

from coco.manifests.resolve import config_problems
from coco_elements.builtin.rules.config import MAX_NAMES
from coco_elements.testing import Bench
from testbed.packets import ARP, fragments, frame, icmp, ip, ping

A, B, A6, B6 = "10.0.0.1", "10.0.0.2", "fd00::1", "fd00::2"
FRAMES = {
    "http": frame(dport=80),
    "https": frame(dport=443),
    "8080": frame(dport=8080),
    "dns": frame("192.168.0.1", protocol="udp", dport=53),
    "http6": frame(A6, B6),
    "gre": ip(A, B, "gre", bytes(8)),
    "ping": ping(A, B, 1),
    "pong": ping(A, B, 1, reply=True),
    "ping6": ip(A6, B6, "icmpv6", bytes([128]) + bytes(7)),
    "type 8 in icmpv6": ip(A6, B6, "icmpv6", bytes([8]) + bytes(7)),
    "arp": ARP,
}


@pytest.mark.parametrize("kind", ["classifier", "firewall"])
@pytest.mark.parametrize(
    ("fields", "matched"),
    [
        ({"dstPorts": [80, 443]}, {"http", "https", "http6"}),
        ({"dstPorts": "80,443"}, {"http", "https", "http6"}),
        ({"dstPorts": " HTTPS , 8000-8100"}, {"https", "8080"}),
        ({"dstPorts": ["dns,443", 8080, 8080]}, {"dns", "https", "8080"}),
        ({"dstPorts": "0-65535"}, {"http", "https", "8080", "dns", "http6"}),
        ({"src": "any", "dst": "ANY", "protocol": "Any", "dstPorts": "any"}, set(FRAMES)),
        ({"protocol": "gre", "srcPorts": "any", "icmpTypes": "any"}, {"gre"}),
        ({"src": ["192.168.0.0/16", "fd00::/8"], "protocol": "TCP,udp"}, {"dns", "http6"}),
        ({"src": f"{A}, {A6}", "dst": [B6, B], "dstPorts": "www"}, {"http", "http6"}),
        ({"icmpTypes": "echo-request"}, {"ping", "ping6"}),
        ({"icmpTypes": ["Echo-Reply", "echo-request"], "dst": B}, {"ping", "pong"}),
        ({"icmpTypes": 8, "protocol": "icmp"}, {"ping"}),
        ({"icmpTypes": 0, "protocol": "icmp"}, {"pong"}),
        ({"icmpTypes": "8,128", "protocol": "icmpv6"}, {"ping6", "type 8 in icmpv6"}),
        ({"name": "no web", "description": "Ticket 7.", "dstPorts": 443}, {"https"}),
    ],
)
def test_what_a_rule_matches(kind, fields, matched):
    def passes(data):
        return Bench(kind, rules=[{"action": "drop", **fields}]).passes(data)

    assert {name for name, data in FRAMES.items() if not passes(data)} == matched


@pytest.mark.parametrize("word", ["allow", "ALLOW", "Accept", "permit", "DROP", "deny", "Reject"])
def test_an_action_means_the_same_wherever_it_stands(word):
    allows = word.lower() in ("allow", "accept", "permit")
    other, line = "drop" if allows else "allow", "@0.0.0.0/0 0.0.0.0/0 0 : 65535 0 : 65535 0x0/0x0"
    for config in (
        {"default": word},
        {"default": other, "rules": [{"action": word, "from": "Ingress"}]},
        {"default": other, "rulesFrom": {"text": line, "action": word}},
    ):
        assert Bench("firewall", **config).passes(frame()) == allows


def test_no_icmp_message_slips_past_a_rule_for_its_type():
    bench = Bench("classifier", rules=[{"action": "drop", "icmpTypes": "timestamp-request"}])
    first, later = fragments(A, B, "icmp", icmp(A, B, 13, body=bytes(8))[34:], 8)
    cut_off = ip(A, B, "icmp", b"", fragment=0x2000)
    assert bench.run(first, later, cut_off, ping(A, B, 1)) == [later, ping(A, B, 1)]
    assert bench.drops == {"denied": 1, "unreadable": 1}


def test_an_allowed_icmp_type_passes_with_all_its_fragments():
    rule = {"action": "allow", "icmpTypes": "echo-request"}
    parts = fragments(A, B, "icmp", icmp(A, B, 8, body=bytes([13]) * 40)[34:], 16)
    assert Bench("classifier", default="drop", rules=[rule]).run(*parts) == parts


def test_a_block_list_of_ten_thousand_networks():
    networks = [f"172.{n >> 8}.{n & 255}.0/24" for n in range(0, 20_000, 2)]
    bench = Bench("classifier", rules=[{"action": "deny", "src": networks, "dstPorts": [80, 443]}])
    frames = [frame(f"172.{n >> 8}.{n & 255}.9") for n in range(0, 20_000, 7)]
    assert bench.run(*frames) == frames[1::2]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        *(({key: []}, "is empty") for key in ("src", "dst", "protocol", "dstPorts", "icmpTypes")),
        ({"srcPorts": " "}, "is empty"),
        ({"dstPorts": "80,"}, "'' is not a port"),
        ({"dstPorts": [80, None]}, "None is not a port"),
        ({"dstPorts": [[80]]}, "is not a port"),
        ({"dstPorts": "htps"}, "did you mean https?"),
        ({"src": [A, "any"]}, "any must stand alone"),
        ({"src": [A, A6], "dst": B}, "or both list each"),
        ({"protocol": ["tcp", "icmp"], "dstPorts": 80}, "only tcp, udp and sctp have ports"),
        ({"icmpTypes": "echo-request", "dstPorts": 80}, "only tcp, udp and sctp have ports"),
        ({"icmpTypes": 8, "protocol": "tcp"}, "only icmp and icmpv6"),
        ({"icmpTypes": 8}, "differs between icmp and icmpv6"),
        ({"icmpTypes": "packet-too-big", "src": A}, "IPv4 has no ICMP type"),
        ({"icmpTypes": 8, "protocol": "icmp", "src": A6}, "icmp needs IPv4"),
        ({"icmpTypes": "echo_request"}, "did you mean echo-request?"),
        ({"name": "n" * 64}, "at most 63"),
        ({"dstPorts": "1," * 60_000}, "more than 50000 values"),
        ({"srcPorts": list(range(9000)), "dstPorts": list(range(9000))}, "81000000 combinations"),
    ],
)
def test_a_rule_that_cannot_mean_what_it_says_is_refused(fields, words):
    (problem,) = config_problems("firewall", json.dumps({"rules": [{"action": "drop", **fields}]}))
    assert words in problem.message


@pytest.mark.parametrize("inline", [0, 1, MAX_NAMES + 1])
def test_the_limit_on_names_covers_both_sources_of_rules(inline):
    rules = [{"action": "drop", "name": f"r{number}"} for number in range(MAX_NAMES + 1)]
    config = {"rules": rules[:inline], "rulesFrom": {"text": json.dumps(rules[inline:])}}
    (problem,) = config_problems("classifier", json.dumps(config))
    assert f"{MAX_NAMES + 1} names" in problem.message
