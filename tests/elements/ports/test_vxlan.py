import socket
from collections import Counter

from coco_elements.protocol.plan import EGRESS, INGRESS, ChainPlan
from testbed.cores import element, route, until
from testbed.packets import frame
from tests.support.cores import frozen

TELNET = element("filter", "classifier", rules=[{"action": "drop", "dstPorts": 23}])


def test_frames_pass_both_ways_and_the_rest_is_counted(start_cores, new_peer):
    pool, left, right = start_cores("ab"), new_peer(100), new_peer(200, "localhost")
    pool.run(route(1, (left.plan, "a"), (TELNET, "b"), (right.plan, "b")))
    # Until its remote's name is resolved, the egress port drops what it should send.
    probes = 0
    while not pool.totals()[1]:
        left.send(frame())
        probes += 1
        until(lambda probes=probes: pool.totals()[1] + pool.totals()[3]["no_remote"] >= probes)
    assert right.receive() == frame()
    left.send(frame(), vni=5)
    left.raw(b"")
    left.raw(bytes(64))
    left.send(frame(dport=23))
    left.send(frame(protocol="udp", payload=bytes(2000), fragment=0x4000))
    left.send(frame(payload=b"forward", finished=False))
    assert right.receive() == frame(payload=b"forward")
    right.send(frame(payload=bytes(3000), finished=False))
    assert [len(left.receive()) for _ in range(3)] == [1464, 1464, 234]
    drops = Counter(wrong_vni=1, not_vxlan=2, denied=1, too_big=1, no_remote=probes - 1)
    assert pool.drain() == (9 + probes, 5, 0, drops)  # The large frame counts as three.


def test_a_burst_of_mixed_sizes_keeps_its_frames_and_their_order(start_cores, new_peer):
    pool, left, right = start_cores("a"), new_peer(1), new_peer(1)
    pool.run(route(1, (left.plan, "a"), (TELNET, "a"), (right.plan, "a")))
    sizes = [9] * 70 + [5, 5, 9, 1, 1400] + [1300] * 55
    frames = [frame(sport=i, payload=bytes(size)) for i, size in enumerate(sizes)]
    with frozen(pool["a"].process):
        for data in frames:
            left.send(data)
    assert [right.receive() for _ in frames] == frames


def test_without_a_remote_a_port_answers_its_last_sender(start_cores, new_peer):
    pool, left, right = start_cores("a"), new_peer(1, None), new_peer(1, None)
    pool.run(route(1, (left.plan, "a"), (TELNET, "a"), (right.plan, "a")))
    left.send(frame())
    until(lambda: pool.totals()[3] == {"no_remote": 1})
    right.send(frame(sport=2))
    assert left.receive() == frame(sport=2)
    left.send(frame(sport=3))
    assert right.receive() == frame(sport=3)


def test_each_chain_leaves_a_shared_element_by_its_own_port(start_cores, new_peer):
    pool, pairs = start_cores("ab"), {name: (new_peer(1), new_peer(1)) for name in ("x", "y")}
    pool.push(
        *(
            ChainPlan(name=name, route=route(1, (left.plan, "a"), (TELNET, "b"), (right.plan, "a")))
            for name, (left, right) in pairs.items()
        )
    )
    for name, (left, _) in pairs.items():
        left.send(frame(payload=name.encode()))
    assert [right.receive()[-1:] for _, right in pairs.values()] == [b"x", b"y"]


def test_what_overflows_the_socket_is_counted(start_cores, new_peer):
    pool, left, right = start_cores("a"), new_peer(1), new_peer(1)
    pool.run(route(1, (left.plan, "a"), (TELNET, "a"), (right.plan, "a")))
    data = frame(payload=bytes(1400))
    with frozen(pool["a"].process):
        for _ in range(20_000):
            left.send(data)
    until(lambda: pool.totals()[0] == 20_000)
    _, packets_out, _, drops = pool.drain()
    assert drops == {"overload": 20_000 - packets_out}


def test_a_port_that_is_taken_is_reported_and_tried_again(start_cores, new_peer):
    pool, left, right = start_cores("a"), new_peer(1), new_peer(1, "::1")
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind(("127.0.0.1", left.plan.listen_port))
        pool.run(route(1, (left.plan, "a"), (TELNET, "a"), (right.plan, "a")))
        assert "cannot listen on UDP port" in pool.chains()["a"].stages[INGRESS].error
    until(lambda: pool.chains()["a"].stages[INGRESS].error is None)
    assert "has no IPv4 address" in pool.chains()["a"].stages[EGRESS].warning


def test_a_port_takes_only_its_allowed_sources(start_cores, new_peer):
    pool, left, right = start_cores("a"), new_peer(1, None), new_peer(1)
    networks = ["10.0.0.0/8", "::/0", "127.0.0.0/31"]
    limited = type(left.plan).model_validate(dict(left.plan) | {"allowed_sources": networks})
    pool.run(route(1, (limited, "a"), (TELNET, "a"), (right.plan, "a")))
    left.send(frame(sport=1))
    assert right.receive() == frame(sport=1)
    with socket.socket(type=socket.SOCK_DGRAM) as stranger:
        stranger.bind(("127.0.0.2", 0))
        header = bytes([8, 0, 0, 0, 0, 0, 1, 0])
        stranger.sendto(header + frame(sport=2), ("127.0.0.1", limited.listen_port))
    until(lambda: pool.totals()[3])
    right.send(frame(sport=3))  # The stranger has not become the peer.
    assert left.receive() == frame(sport=3)
    assert pool.drain() == (3, 2, 0, {"wrong_source": 1})
