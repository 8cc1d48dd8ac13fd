import ipaddress
from itertools import chain

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coco_elements.testing import Bench
from testbed.packets import ARP, fragments, frame, ip, segment
from tests.support.elements import EVASIVE_FRAMES

TELNET = {"action": "drop", "protocol": "tcp", "dstPorts": 23}
NETWORKS = {
    4: ["0.0.0.0/0", "10.0.0.0/8", "10.1.0.0/16", "200.0.0.1"],
    6: ["::/0", "fd00::/8", "fd00::80:0/108"],
}
HOSTS = {4: ["10.0.0.1", "10.1.2.3", "200.0.0.1"], 6: ["fd00::1", "fd00::80:1", "2001:db8::1"]}
PORTS = st.sampled_from([0, 23, 1024, 65535])


@st.composite
def rules(draw):
    versions = draw(st.sampled_from([(4,), (6,), (4, 6)]))
    by_version = (st.lists(st.sampled_from(NETWORKS[v]), min_size=1, max_size=2) for v in versions)
    networks = st.tuples(*by_version).map(lambda lists: list(chain(*lists)))
    ranges = st.tuples(PORTS, PORTS).map(lambda pair: f"{min(pair)}-{max(pair)}")
    ports = st.lists(ranges, min_size=1, max_size=2)
    optional = {"src": networks, "dst": networks, "srcPorts": ports, "dstPorts": ports}
    optional["protocol"] = st.sampled_from([["tcp"], ["udp"], ["tcp", "udp"]])
    return draw(
        st.fixed_dictionaries({"action": st.sampled_from(["allow", "drop"])}, optional=optional)
    )


@st.composite
def flows(draw):
    hosts = st.sampled_from(HOSTS[draw(st.sampled_from([4, 6]))])
    return (
        draw(hosts),
        draw(hosts),
        draw(st.sampled_from(["tcp", "udp", "gre"])),
        draw(PORTS),
        draw(PORTS),
    )


def matches(rule, src, dst, protocol, sport, dport):
    for key, host in (("src", src), ("dst", dst)):
        address = ipaddress.ip_address(host)
        if key in rule and not any(address in ipaddress.ip_network(n) for n in rule[key]):
            return False
    for key, port in (("srcPorts", sport), ("dstPorts", dport)):
        if key in rule:
            ranges = (map(int, text.split("-")) for text in rule[key])
            if protocol == "gre" or not any(low <= port <= high for low, high in ranges):
                return False
    return protocol in rule.get("protocol", [protocol])


@given(
    st.lists(rules(), max_size=40),
    st.sampled_from(["allow", "drop"]),
    st.lists(flows(), min_size=9),
)
def test_the_first_match_wins_as_in_a_plain_reference(table, default, traffic):
    frames = [ip(*flow[:3], bytes(8)) if flow[2] == "gre" else frame(*flow) for flow in traffic]
    actions = [next((r["action"] for r in table if matches(r, *flow)), default) for flow in traffic]
    kept = Bench("classifier", rules=table, default=default).run(*frames)
    assert kept == [f for f, action in zip(frames, actions, strict=True) if action == "allow"]


def test_arp_and_neighbour_discovery_pass_a_default_of_drop():
    bench, solicitation = Bench("classifier", default="drop"), bytes([135]) + bytes(23)
    assert bench.passes(ARP)
    assert bench.passes(ip("fe80::1", "ff02::1", "icmpv6", solicitation, hops=255))
    assert not bench.passes(ip("fe80::1", "ff02::1", "icmpv6", solicitation, hops=64))
    assert not bench.passes(ip("fe80::1", "ff02::1", "icmpv6", bytes([128]) + bytes(7), hops=255))


@pytest.mark.parametrize("evasion", EVASIVE_FRAMES)
def test_nothing_slips_past_a_rule(evasion):
    assert not Bench("classifier", rules=[TELNET]).passes(EVASIVE_FRAMES[evasion])
    assert Bench("classifier").passes(EVASIVE_FRAMES[evasion])


def test_each_drop_has_its_reason():
    bench = Bench("classifier", rules=[TELNET])
    assert bench.run(frame(dport=23), frame()[:37], frame(), frame(dport=23)) == [frame()]
    assert bench.drops == {"denied": 2, "unreadable": 1}


def test_an_allowed_datagram_passes_with_all_its_fragments():
    rule = {"action": "allow", "protocol": "udp", "dstPorts": 53}
    bench, ends = Bench("classifier", default="drop", rules=[rule]), ("10.0.0.1", "10.0.0.2", "udp")
    allowed, denied = (
        fragments(*ends, segment(*ends, 1, port, bytes(99)), 40) for port in (53, 54)
    )
    assert bench.run(*allowed) == allowed
    assert not bench.passes(denied[0])
