"""What a rule does besides its verdict: hit counters, log records and the answers of `reject`."""

import struct
import time

import pytest

from coco_elements.protocol.plan import ChainPlan
from coco_elements.testing import Bench
from testbed.cores import element, route, until
from testbed.packets import ARP, checksum, error_about, fragments, frame, ip, ping, segment

A, B, A6, B6 = "10.0.0.1", "10.0.0.2", "fd00::1", "fd00::2"
FIN, SYN, RST, ACK = 0x01, 0x02, 0x04, 0x10
WEB = {"action": "allow", "name": "web", "dstPorts": "http,https"}
TELNET = {"action": "reject", "name": 'no "telnet"\n', "dstPorts": 23, "log": True}
both_filters = pytest.mark.parametrize("kind", ["classifier", "firewall"])


def hits(bench, chain="c"):
    return bench.element.actions(chain).take_hits()


def answers(data, kind="classifier"):
    bench = Bench(kind, rules=[{"action": "reject"}])
    assert not bench.passes(data)
    assert all(backward for _, backward in bench.emitted)
    return [answer for answer, _ in bench.emitted]


def test_a_classifier_counts_each_packet_for_its_first_rule_and_its_own_chain():
    unused = {"action": "drop", "name": "unused", "dstPorts": 80}
    bench = Bench("classifier", rules=[WEB, unused, WEB | {"dstPorts": 8080}, {"action": "drop"}])
    bench.run(*(frame(dport=port) for port in (80, 80, 443, 8080, 22)))
    bench.run(frame(), chain="other")
    assert (hits(bench), hits(bench, "other")) == ({"web": 4, "unused": 0}, {"web": 1, "unused": 0})


@pytest.mark.parametrize("together", [True, False], ids=["one batch", "one by one"])
def test_a_firewall_counts_and_logs_an_allowed_flow_once(together):
    inbound = {"action": "allow", "from": "egress", "name": "in"}
    bench = Bench("firewall", rules=[inbound, WEB | {"log": True}, TELNET], logsPerSecond=99)
    frames = [frame(sport=port) for port in (1, 1, 2, 1)] + [frame(dport=23)] * 2
    for batch in [frames] if together else [[data] for data in frames]:
        bench.run(*batch, at=5)
    bench.run(frame(B, A, sport=80, dport=1), frame(B, A, dport=22), backward=True)
    assert hits(bench) == {"in": 1, "web": 2, TELNET["name"]: 2}
    assert [(r["rule"], r["srcPort"]) for r in bench.records] == [(2, 1), (2, 2)] + [(3, 1000)] * 2
    assert bench.records[0] == {
        **{"record": "rule", "chain": "c", "element": "Firewall", "src": A, "dst": B},
        **{"protocol": 6, "srcPort": 1, "dstPort": 80, "time": 5},
        **{"rule": 2, "name": "web", "action": "allow"},
    }
    assert len(bench.emitted) == 2


def test_a_flow_that_finds_no_room_is_no_hit():
    bench = Bench("firewall", rules=[WEB], maxFlows=1)
    bench.run(frame(sport=1), frame(sport=2))
    assert (hits(bench), bench.drops) == ({"web": 1}, {"table_full": 1})


@both_filters
def test_records_and_answers_are_limited_for_each_second_and_chain(kind, monkeypatch):
    bench = Bench(kind, rules=[TELNET], logsPerSecond=2, rejectsPerSecond=3)
    for now, chain in ((7.1, "c"), (7.9, "c"), (7.9, "other"), (8.0, "c")):
        monkeypatch.setattr(time, "monotonic", lambda now=now: now)
        bench.run(*[frame(dport=23)] * 5, chain=chain)
    assert (len(bench.records), len(bench.emitted), bench.drops) == (6, 9, {"rejected": 20})
    assert bench.element.actions("c").take_events() == {"unlogged": 11, "unanswered": 9}


@pytest.mark.parametrize(
    ("flags", "payload", "expected"),
    [
        (SYN, b"", (0, 0, RST | ACK)),
        (SYN | FIN, b"abc", (0, 4, RST | ACK)),
        (ACK, b"abc", (0x01020304, 0, RST)),
    ],
)
def test_a_reset_has_the_numbers_that_the_sender_accepts(flags, payload, expected):
    sent = bytearray(frame(payload=payload, flags=flags, seq=0xFFFFFFFF, vlans=1) + bytes(6))
    sent[:12], sent[46:50] = bytes(range(2, 14)), b"\1\2\3\4"
    (reset,) = answers(bytes(sent))
    assert reset[:18] == sent[6:12] + sent[:6] + sent[12:18]
    assert struct.unpack("!HHIIxB", reset[38:52]) == (80, 1000, *expected)
    assert checksum(reset[18:38]) == checksum(reset[30:38] + b"\0\6\0\x14" + reset[38:]) == 0


@pytest.mark.parametrize(
    ("sent", "header", "kind", "size"),
    [
        (frame(A, B, "udp", payload=bytes(1400)), 34, (3, 3), 576),
        (frame(A6, B6, "udp", payload=bytes(1400)), 54, (1, 4), 1280),
        (ping(A, B, 1), 34, (3, 13), 60),
        (ip(A6, B6, "gre", bytes(5)), 54, (1, 1), 93),
    ],
    ids=["udp", "udp over IPv6", "ping", "gre over IPv6"],
)
def test_other_protocols_get_an_icmp_error_that_quotes_the_packet(sent, header, kind, size):
    (error,) = answers(sent)
    assert (tuple(error[header : header + 2]), len(error) - 14) == (kind, size)
    assert sent[14:].startswith(error[header + 8 :])


@both_filters
@pytest.mark.parametrize(
    "sent",
    [
        ARP,
        frame(flags=RST),
        frame()[:40],
        error_about(frame(B, A), A),
        ip(A, B, "icmp", bytes([3]) + bytes(15), fragment=0x2000),
        ip("fe80::1", B6, "icmpv6", bytes([135]) + bytes(23), hops=255),
        fragments(A, B, "udp", segment(A, B, "udp", 1, 2, bytes(40)), 24)[1],
        b"\xff" * 6 + frame(protocol="udp")[6:],
        *(frame(A, target, "udp") for target in ("224.0.0.251", "255.255.255.255")),
        *(frame(source, B6, "udp") for source in ("::", "ff02::1")),
    ],
    ids=len,
)
def test_errors_and_packets_for_many_hosts_get_no_answer(kind, sent):
    assert answers(sent, kind) == []


def test_a_default_of_reject_does_not_answer_the_outside():
    bench = Bench("firewall", default="reject")
    assert not bench.passes(frame(), backward=True)
    assert not bench.passes(frame())
    assert (bench.drops, len(bench.emitted)) == ({"denied": 1, "rejected": 1}, 1)


@both_filters
def test_a_core_answers_through_a_nat_and_keeps_counting_across_an_edit(
    start_cores, new_peer, kind
):
    pool, left, right = start_cores("ab"), new_peer(1), new_peer(1)

    def placed(epoch, *rules):
        nat, wall = element("nat", "nat"), element("wall", kind, rules=list(rules))
        return route(epoch, (left.plan, "a"), (nat, "a"), (wall, "b"), (right.plan, "b"))

    def send_to_the_web(count):
        for _ in range(count):
            left.send(frame(sport=next(ports)))
            right.receive()

    ports = iter(range(1, 99))
    pool.run(old := placed(1, WEB, TELNET))
    left.send(frame(dport=23, flags=SYN))
    assert left.receive()[26:38] == frame(B, A, sport=23, dport=1000)[26:38]
    send_to_the_web(5)
    lines = pool["b"].request("GET", "/metrics").splitlines()
    series = 'coco_rule_hits_total{chain="c",core="b",element="wall",rule='
    assert {f'{series}"web"}} 5.0', series + r'"no \"telnet\"\n"} 1.0'} <= set(lines)
    send_to_the_web(2)
    pool.push(ChainPlan(name="c", route=(new := placed(2, WEB)), previous=old))
    until(lambda: pool.settled(new))
    send_to_the_web(3)
    assert pool.chains()["b"].stages["wall"].rule_hits == {"web": 10}
    assert pool.drain() == (12, 11, 0, {"rejected": 1})
    assert [record["dstPort"] for record in pool.flow_records()] == [23]
