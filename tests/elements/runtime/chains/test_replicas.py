"""Elements with state, as replicas on real cores."""

import numpy as np
import pytest

from coco_elements.protocol.plan import ChainPlan, GeneratorPlan
from testbed.cores import element, route, until
from testbed.packets import answer, arp, ends, fragments, frame, segment
from tests.support.cores import reordered

HOST, GATEWAY, SERVER = "10.0.0.2", "10.0.0.1", "192.0.2.7"
NAT = element("nat", "nat", insideAddress=GATEWAY)


def test_packets_wait_for_arp_and_replies_find_their_replica(start_cores, new_peer):
    pool, left, right = start_cores("abc"), new_peer(1), new_peer(1)

    def placed(epoch, cores):
        return route(epoch, (left.plan, "a"), (NAT, cores), (right.plan, "c"))

    def receive():
        while (data := right.receive())[12:14] == b"\x08\x06":
            right.send(answer(data, b"\x06" * 6))
        assert data[:6] == b"\x06" * 6
        return data

    pool.run(old := placed(1, "ab"))
    left.send(arp(1, b"\x02" * 6, HOST, GATEWAY))
    own, ports = left.receive()[6:12], {}
    for epoch, cores in enumerate(["abc", "b", "ca"], 2):
        for number in range(120):
            left.send(own + frame(HOST, SERVER, "udp", 9, number % 40, bytes([number]))[6:])
        sent = [receive() for _ in range(120)]
        for flow in range(40):
            mine = [data for data in sent if ends(data)[3] == flow]
            assert [data[-1] for data in mine] == [flow, flow + 40, flow + 80]
            assert {ends(data)[2] for data in mine} == {ports.setdefault(flow, ends(mine[0])[2])}
        pool.push(ChainPlan(name="c", route=(new := placed(epoch, cores)), previous=old))
        until(lambda new=new, old=old: pool.settled(new, also=old))
        old = new
        for flow, port in ports.items():
            right.send(frame(SERVER, "192.0.2.1", "udp", flow, port))
        assert {ends(left.receive()) for _ in ports} == {(SERVER, HOST, f, 9) for f in ports}
    assert set(pool.drain()[3]) == {"consumed"}


def test_packets_for_a_silent_next_hop_are_queued_and_then_counted(start_cores, new_peer):
    pool, left, right = start_cores("a"), new_peer(1), new_peer(1)
    pool.run(route(1, (left.plan, "a"), (NAT, "a"), (right.plan, "a")))
    left.send(arp(1, b"\x02" * 6, HOST, GATEWAY))
    left.send(left.receive()[6:12] + frame(HOST, SERVER)[6:])
    assert right.receive()[12:14] == b"\x08\x06"
    until(lambda: pool.totals()[2:] == (0, {"consumed": 1, "unresolved": 1}))
    assert pool.chains()["a"].stages["nat"].packets == 2


def test_packets_that_wait_for_arp_are_counted_once(start_cores, new_peer):
    pool, left, right = start_cores("a"), new_peer(1), new_peer(1)
    pool.run(route(1, (left.plan, "a"), (NAT, "a"), (right.plan, "a")))
    left.send(request := arp(1, b"\x02" * 6, HOST, GATEWAY))
    left.send(data := left.receive()[6:12] + frame(HOST, SERVER)[6:])
    right.send(reply := answer(right.receive(), b"\x04" * 6))
    assert right.receive()[:6] == b"\x04" * 6
    stage = pool.chains()["a"].stages["nat"]
    assert (stage.packets, stage.frames, stage.bytes) == (3, 3, len(request + data + reply))


@pytest.mark.parametrize("flows", [1, 1000])
def test_a_rate_holds_across_replicas_however_flows_fall_on_them(start_cores, flows):
    # The bucket outlasts the generator's backlog, so a core that has to wait loses no tokens.
    limiter = element("limit", "ratelimiter", rate="5kpps", burstSeconds=1)
    pool, source = start_cores("abc"), GeneratorPlan(pps=20_000, packet_size=64, flows=flows)
    pool.run(route(1, (source, "a"), (limiter, "abc"), (GeneratorPlan(), "a")))

    def replicas():
        """The packets that each replica has seen, and those that it has dropped."""
        stages = [report.stages["limit"] for report in pool.chains().values()]
        return np.array([(stage.packets, stage.drops.get("rate_limited", 0)) for stage in stages])

    # Each replica with traffic has used up its first burst.
    until(lambda: np.count_nonzero(replicas()[:, 1]) == min(flows, 3))
    before = replicas().sum(0)
    until(lambda: replicas().sum(0)[0] > before[0] + 60_000)
    seen, dropped = replicas().sum(0) - before
    assert 1 - dropped / seen == pytest.approx(0.25, rel=0.12)


def test_a_datagram_whose_fragments_straddle_a_handover_stays_whole(start_cores, new_peer):
    def pieces(src, dst, port):
        return fragments(src, dst, "udp", segment(src, dst, "udp", port, 53, bytes(99)), 40)

    pool, left, right = start_cores("abc"), new_peer(1), new_peer(1)
    balancer = element("lb", "loadbalancer", address=SERVER, backends=["192.0.2.8"])
    old, new = (
        route(epoch, (left.plan, "a"), (NAT, nat), (balancer, lb), (right.plan, "a"))
        for epoch, nat, lb in ((1, "b", "b"), (2, "c", "a"))
    )
    first, *rest = pieces(HOST, SERVER, 9)
    pool.run(old)
    left.send(first)
    came = [right.receive()]
    pool.push(ChainPlan(name="c", route=new, previous=old))
    until(lambda: pool.settled(new, also=old))
    for piece in rest:
        left.send(piece)
        came.append(right.receive())
    expected = pieces("192.0.2.1", "192.0.2.8", ends(came[0])[2])
    assert [data[12:] for data in came] == [data[12:] for data in expected]


def test_replicas_split_traffic_by_flow(start_cores):
    pool = start_cores("abc")
    source = GeneratorPlan(pps=20_000, flows=300)
    pool.run(route(1, (source, "a"), (element("log", "logger"), "abc"), (GeneratorPlan(), "b")))
    until(lambda: pool.totals()[1] > 6000)
    packets_in, packets_out, _, _ = pool.drain()
    assert packets_in == packets_out
    assert reordered(pool) == 0
    records = pool.flow_records()
    assert len(records) == len({record["src"] for record in records}) == 300
    assert sum(record["packets"] for record in records) == packets_in
    assert all(60 < len(pool[core].records.read_text().splitlines()) < 140 for core in "abc")
