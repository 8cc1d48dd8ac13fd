from collections import Counter

import pytest

from coco_elements.testing import Bench
from testbed.packets import answer, arp, ends, error_about, fragments, frame, ping, segment

CLIENT, VIP = "10.0.0.2", "192.0.2.100"
BACKENDS = [f"192.0.2.{number}" for number in range(1, 6)]
SYN, ACK = 0x02, 0x10


def choices(bench, protocol="tcp", count=3000, **more):
    sent = bench.run(*(frame(CLIENT, VIP, protocol, port, **more) for port in range(count)))
    return {ends(item)[2]: ends(item)[1] for item in sent}


@pytest.mark.parametrize("protocol", ["tcp", "udp"])
def test_a_request_its_reply_and_errors_about_them_are_translated(protocol):
    bench = Bench("loadbalancer", address=VIP, port=80, backends=[f"{BACKENDS[0]}:8080"])
    bench.hand_over(7)
    request, reply = (
        frame(CLIENT, VIP, protocol, 5, 80),
        frame(BACKENDS[0], CLIENT, protocol, 8080, 5),
    )
    (sent,), (came,) = bench.run(request), bench.run(reply, backward=True)
    assert sent == frame(CLIENT, BACKENDS[0], protocol, 5, 8080)
    assert came == frame(VIP, CLIENT, protocol, 80, 5)
    assert bench.run(error_about(sent, BACKENDS[0]), backward=True) == [error_about(request, VIP)]
    assert bench.run(error_about(came, "10.9.9.9"))[0][30:] == error_about(reply, "10.9.9.9")[30:]


def test_fragments_and_pings_are_balanced_too():
    def pieces(src, dst, sport, dport):
        return fragments(src, dst, "udp", segment(src, dst, "udp", sport, dport, bytes(999)), 400)

    bench, backend = Bench("loadbalancer", address=VIP, backends=BACKENDS[:1]), BACKENDS[0]
    bench.hand_over(3)
    assert bench.run(*pieces(CLIENT, VIP, 5, 53)) == pieces(CLIENT, backend, 5, 53)
    assert bench.run(*pieces(backend, CLIENT, 53, 5), backward=True) == pieces(VIP, CLIENT, 53, 5)
    assert bench.run(ping(CLIENT, VIP, 7)) == [ping(CLIENT, backend, 7)]
    assert bench.run(ping(backend, CLIENT, 7, True), backward=True) == [ping(VIP, CLIENT, 7, True)]


def test_flows_spread_by_weight_and_a_change_reassigns_only_what_it_must():
    before = choices(Bench("loadbalancer", address=VIP, backends=BACKENDS))
    assert all(500 < count < 700 for count in Counter(before.values()).values())
    after = choices(Bench("loadbalancer", address=VIP, backends=BACKENDS[:0:-1]))
    assert {before[flow] for flow in before if before[flow] != after[flow]} == {BACKENDS[0]}
    weighted = [{"address": BACKENDS[n], "weight": weight} for n, weight in enumerate([3, 1, 0])]
    counts = Counter(choices(Bench("loadbalancer", address=VIP, backends=weighted)).values())
    assert counts == pytest.approx({BACKENDS[0]: 2250, BACKENDS[1]: 750}, rel=0.1)


def test_open_connections_survive_a_change_of_backends_and_of_replicas():
    bench = Bench("loadbalancer", address=VIP, backends=BACKENDS[:2])
    before = choices(bench, flags=SYN, count=500)
    datagrams = choices(bench, "udp", 500)
    replies = [frame(backend, CLIENT, "tcp", 80, port) for port, backend in before.items()]
    bench.run(*replies, backward=True)
    assert choices(bench, flags=ACK, count=500) == before
    bench.hand_over(3, backends=BACKENDS[1:])
    assert choices(bench, flags=SYN, count=500) == before
    assert {ends(came)[0] for came in bench.run(*replies, backward=True)} == {VIP}
    late = (frame(backend, CLIENT, "udp", 80, port) for port, backend in datagrams.items())
    assert {ends(came)[0] for came in bench.run(*late, backward=True)} == {VIP}
    assert set(choices(bench, "udp", 500).values()) == set(BACKENDS[1:])
    choices(bench, flags=0x04, count=500)
    assert set(choices(bench, flags=SYN, count=500).values()) == set(BACKENDS[1:])


def test_what_cannot_be_served_is_counted_and_other_traffic_passes():
    bench = Bench("loadbalancer", address=VIP, port=80, maxFlows=1)
    other = frame(CLIENT, BACKENDS[0])
    to_vip = (
        frame(CLIENT, VIP, sport=sport, dport=dport) for sport, dport in [(1, 80), (2, 80), (1, 9)]
    )
    assert bench.run(*to_vip, other) == [other]
    assert bench.drops == {"no_backend": 1, "table_full": 1, "no_service": 1}


def test_it_answers_arp_and_resolves_its_backends():
    bench, mac = Bench("loadbalancer", address=VIP, backends=BACKENDS[:1]), b"\x06" * 6
    bench.hand_over(4)
    assert bench.run(arp(1, b"\x02" * 6, CLIENT, VIP)) == []
    own = bench.emitted[0][0][6:12]
    assert bench.run(request := own + frame(CLIENT, VIP)[6:]) == []
    assert bench.run(answer(bench.emitted[1][0], mac), backward=True) == []
    assert bench.run(request) == [mac + frame(CLIENT, BACKENDS[0])[6:]]
