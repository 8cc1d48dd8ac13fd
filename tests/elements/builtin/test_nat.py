"""Each expected frame is built afresh in plain Python, so equal frames mean right checksums."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coco_elements.testing import Bench
from testbed.packets import answer, arp, ends, error_about, fragments, frame, ip, ping, segment

HOST, NAT, SERVER, GATEWAY = "10.0.0.2", "192.0.2.1", "198.51.100.7", "10.0.0.1"
HOST_MAC, SERVER_MAC = b"\x02" * 6, b"\x06" * 6
PORTS = st.integers(0, 65535)


def packets(frames):
    return [item[12:] for item in frames]


@given(st.sampled_from(["tcp", "udp"]), PORTS, PORTS, st.binary(max_size=9))
def test_a_request_and_its_reply_are_translated(protocol, sport, dport, payload):
    bench = Bench("nat", maxFlows=9)
    (sent,) = bench.run(frame(HOST, SERVER, protocol, sport, dport, payload))
    port = ends(sent)[2]
    assert packets([sent]) == packets([frame(NAT, SERVER, protocol, port, dport, payload)])
    assert port >= 1024
    bench.hand_over(3)
    came = bench.run(frame(SERVER, NAT, protocol, dport, port, payload), backward=True)
    assert came == [frame(SERVER, HOST, protocol, dport, sport, payload)]


def test_udp_without_a_checksum_stays_without():
    (sent,) = Bench("nat").run(ip(HOST, SERVER, "udp", bytes([0, 1, 0, 2, 0, 8, 0, 0])))
    assert sent[-2:] == bytes(2)


def test_two_hosts_ping_with_one_identifier():
    bench, hosts = Bench("nat"), (HOST, "10.0.0.3")
    sent = bench.run(*(ping(host, SERVER, 7) for host in hosts))
    numbers = [ends(item)[2] for item in sent]
    assert packets(sent) == packets(ping(NAT, SERVER, number) for number in numbers)
    came = bench.run(*(ping(SERVER, NAT, number, reply=True) for number in numbers), backward=True)
    assert came == [ping(SERVER, host, 7, reply=True) for host in hosts]


@pytest.mark.parametrize("size", [28, None])
@pytest.mark.parametrize("protocol", ["tcp", "udp", "icmp"])
def test_icmp_errors_are_translated_with_what_they_quote(protocol, size):
    bench = Bench("nat")
    bench.hand_over(5)
    request = ping(HOST, SERVER, 7) if protocol == "icmp" else frame(HOST, SERVER, protocol)
    (sent,) = bench.run(request)
    came = bench.run(error_about(sent, "203.0.113.1", size), backward=True)
    assert came == [error_about(request, "203.0.113.1", size)]
    if protocol != "icmp":
        reply = frame(SERVER, NAT, protocol, 80, ends(sent)[2])
        (inside,) = bench.run(reply, backward=True)
        left = bench.run(error_about(inside, HOST, size))
        assert packets(left) == packets([error_about(reply, NAT, size)])


def test_fragments_are_translated_both_ways():
    def pieces(src, dst, sport, dport):
        return fragments(src, dst, "udp", segment(src, dst, "udp", sport, dport, bytes(999)), 400)

    bench = Bench("nat")
    bench.hand_over(3)
    sent = bench.run(*pieces(HOST, SERVER, 5, 53))
    port = ends(sent[0])[2]
    assert packets(sent) == packets(pieces(NAT, SERVER, port, 53))
    assert bench.run(*pieces(SERVER, NAT, 53, port), backward=True) == pieces(SERVER, HOST, 53, 5)


def test_replicas_never_hand_out_the_same_port_and_flows_keep_theirs():
    bench, known = Bench("nat"), {}
    for number, replicas in enumerate([1, 3, 2, 7, 1]):
        bench.hand_over(replicas)
        flows = range(2000 * (number + 1))
        for sent in bench.run(*(frame(HOST, SERVER, "udp", 9, flow) for flow in flows)):
            assert known.setdefault(ends(sent)[3], ends(sent)[2]) == ends(sent)[2]
        assert len(set(known.values())) == len(flows)
    replies = (frame(SERVER, NAT, "udp", flow, port) for flow, port in known.items())
    assert {ends(came) for came in bench.run(*replies, backward=True)} == {
        (SERVER, HOST, flow, 9) for flow in known
    }


def test_running_out_is_counted_and_expiry_frees_ports():
    frames = [frame(HOST, SERVER, "udp", port) for port in range(3000)]
    bench = Bench("nat", ports="2000-2255")
    for flows in (frames, frames[::-1]):
        assert sorted(ends(sent)[2] for sent in bench.run(*flows)) == list(range(2000, 2256))
        bench.wait(200)
    assert bench.drops == {"ports_exhausted": 2 * (3000 - 256)}
    assert len(Bench("nat", ports="2000-2255", address="192.0.2.0/30").run(*frames)) > 1000
    small = Bench("nat", maxFlows=10)
    assert (len(small.run(*frames)), small.drops) == (10, {"table_full": 2990})


def test_nothing_unasked_gets_in_and_no_inside_address_gets_out():
    bench = Bench("nat", sources=["10.0.0.0/8"])
    port = ends(bench.run(frame(HOST, SERVER))[0])[2]
    strangers = frame("198.51.100.8", NAT, "tcp", 80, port), frame(SERVER, NAT, "tcp", 81, port)
    strangers += frame(SERVER, NAT, "udp", 80, port), frame(SERVER, HOST)
    assert bench.run(*strangers, backward=True) == []
    later = ip(HOST, SERVER, "udp", bytes(8), fragment=9)
    assert bench.run(ip(HOST, SERVER, "gre", bytes(8)), later, frame(HOST, SERVER)[:40]) == []
    assert bench.drops == {"no_mapping": 4, "untranslatable": 3}
    others = [frame("172.16.0.1", SERVER), frame("fd00::1", "fd00::2")]
    assert bench.run(*others) == others


def test_a_new_address_takes_over_from_the_old():
    bench = Bench("nat")
    bench.run(frame(HOST, SERVER))
    bench.hand_over(address="192.0.2.9")
    assert ends(bench.run(frame(HOST, SERVER))[0])[0] == "192.0.2.9"


def test_it_answers_arp_and_resolves_its_next_hop():
    bench = Bench("nat", insideAddress=GATEWAY)
    bench.hand_over(4)
    asks = arp(1, HOST_MAC, HOST, GATEWAY), arp(1, SERVER_MAC, SERVER, NAT)
    assert bench.run(asks[0]) == bench.run(asks[1], backward=True) == []
    own = bench.emitted[0][0][6:12]
    assert bench.emitted == [(answer(asks[0], own), True), (answer(asks[1], own), False)]
    assert bench.passes(arp(1, HOST_MAC, HOST, "10.0.0.3"))

    request = own + frame(HOST, SERVER)[6:]
    assert bench.run(request) == []
    (probe, backward), (held,) = bench.emitted[2], bench.held
    assert (probe[38:42], backward, list(held.frames())) == (request[30:34], False, [request])
    assert bench.run(answer(probe, SERVER_MAC), backward=True) == []
    assert sum(replica.releases for replica in bench.replicas) == 1
    bench.hand_over(2)
    (sent,) = bench.run(request)
    assert sent[:12] == SERVER_MAC + own
    (came,) = bench.run(frame(SERVER, NAT, "tcp", 80, ends(sent)[2]), backward=True)
    assert came[:12] == HOST_MAC + own
