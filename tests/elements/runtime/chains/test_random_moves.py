"""Hundreds of moves, splits and merges under traffic change nothing that a user can see."""

import random
import threading
from collections import defaultdict
from itertools import pairwise

import pytest

from coco_elements.protocol.plan import BUCKETS, ChainPlan, Share, VxlanPlan
from testbed.cores import CoreGroup, element, free_port, route, udp_socket, until
from testbed.packets import frame, vxlan
from tests.support.forked_core import ForkedCore

MOVES, BURST, FLOWS, CORES = 150, 25, 60, "abc"
ELEMENTS = (
    element("first", "logger", payloadCrc=True),
    element("ids", "analyzer", signatures=[{"text": "attack"}]),
    element("last", "logger", payloadCrc=True),
)
ALERT = element("alert", "alert", action="drop", logsPerSecond=0)


def packets(seed):
    """Whether each is a reply, and its frame. Some flows spell the signature over two segments."""
    chance, sent = random.Random(seed), defaultdict(int)
    while True:
        flow = chance.randrange(FLOWS)
        # Which side a record calls the source must not hang on a race, nor may a verdict.
        reply = sent[flow, False] > 300 and flow % 3 > 0 and chance.random() < 0.5
        ends = [(f"10.0.0.{flow}", 1000 + flow), ("10.1.0.1", 80)][:: -1 if reply else 1]
        count = sent[flow, reply] // 100
        payload = chance.randbytes(50).hex().encode()
        if flow % 3 == 0 and count in (2 * flow, 2 * flow + 1):
            payload = b"att".rjust(100) if count == 2 * flow else b"ack".ljust(100)
        (src, sport), (dst, dport) = ends
        yield reply, frame(src, dst, "tcp", sport, dport, payload, seq=sent[flow, reply])
        sent[flow, reply] += 100


def random_shares(chance):
    cuts = [0, *sorted(chance.sample(range(1, BUCKETS), chance.choice([0, 0, 1, 2, 6]))), BUCKETS]
    return tuple(Share(core=chance.choice(CORES), buckets=b - a) for a, b in pairwise(cuts))


def collect(peer, found):
    peer.settimeout(None)  # One direction is silent for as long as the other's flows take to start.
    while data := peer.recv(999):
        found[data[34:46]].append(data)


def run(folder, seed, moving, flags=()):
    """Each flow's frames as they came out, and its records."""
    folder.mkdir()
    chance, source, found = random.Random(seed), packets(seed), defaultdict(list)
    with (
        CoreGroup(folder, CORES, *flags, launch=ForkedCore) as pool,
        udp_socket() as client,
        udp_socket() as server,
    ):
        peers = client, server
        ports = [
            VxlanPlan(
                vni=1, listen_port=free_port(), remote="127.0.0.1", remote_port=p.getsockname()[1]
            )
            for p in peers
        ]
        readers = [threading.Thread(target=collect, args=[p, found], daemon=True) for p in peers]

        def placed(epoch):
            steps = [(e, random_shares(chance) if moving else "b") for e in (*ELEMENTS, ALERT)]
            return route(epoch, (ports[0], "a"), *steps, (ports[1], "c"))

        def send(count, careful=False):
            nonlocal sent
            for _ in range(count):
                reply, data = next(source)
                if careful and reply:  # Every flow must be known before a reply to it.
                    until(all_out)
                peers[reply].sendto(vxlan(1, data), ("127.0.0.1", ports[reply].listen_port))
                sent += 1

        def all_out():
            _, packets_out, _, drops = pool.totals()
            # Once they are read, too, so that the peers' sockets cannot overflow.
            received = sum(map(len, list(found.values())))
            return packets_out + drops["signature"] == sent and received == packets_out

        pool.run(old := placed(1))
        for reader in readers:
            reader.start()
        sent = 0
        send(8 * FLOWS, careful=True)
        until(all_out)
        for epoch in range(2, MOVES + 2):
            new = placed(epoch) if moving else old
            for core in chance.sample(CORES, 3):
                send(BURST)
                if moving:
                    pool.push(ChainPlan(name="c", route=new, previous=old), only=core)
            send(BURST)
            until(lambda old=old, new=new: pool.settled(new, also=old))
            until(all_out)
            old = new
        packets_in, packets_out, _, drops = pool.drain()
        assert packets_in == sent
        assert set(drops) == {"signature"}
        for peer, reader in zip(peers, readers, strict=True):
            peer.sendto(b"", peer.getsockname())
            reader.join()
        assert sum(map(len, found.values())) == packets_out
        events = [s.events for report in pool.chains().values() for s in report.stages.values()]
        assert (sum(e.get("flows_adopted", 0) for e in events) > MOVES * FLOWS) == moving
        timeless = [record | {"start": 0, "end": 0} for record in pool.flow_records()]
    return found, sorted(timeless, key=str)


@pytest.mark.timeout(900)  # It makes thousands of requests, and a busy machine delays each.
def test_output_and_flow_records_equal_those_of_a_run_with_no_moves(tmp_path, link_flags):
    seed = 1 + len(link_flags)
    frames, records = run(tmp_path / "moving", seed, moving=True, flags=link_flags)
    expected_frames, expected_records = run(tmp_path / "still", seed, moving=False)
    assert len(records) == 2 * FLOWS
    assert records == expected_records
    assert frames == expected_frames
