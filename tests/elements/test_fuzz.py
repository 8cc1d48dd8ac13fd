"""Damaged input for every parser. Bounds checking is on, so a kernel that strays raises.

COCO_FUZZ_ROUNDS makes it run longer.
"""

import contextlib
import os
import random
import socket
import struct
from itertools import pairwise

import numba

from coco_elements.capture import pcap_file
from coco_elements.ports.base import StageCounters
from coco_elements.ports.nsh import NshPort
from coco_elements.ports.sockets import offload
from coco_elements.ports.vxlan import VxlanPort
from coco_elements.protocol.plan import NshPlan, VxlanPlan
from coco_elements.runtime.links import framing
from coco_elements.runtime.links.tcp_channel import TcpReader
from coco_elements.sdk.headers import UNREADABLE, Parser
from coco_elements.testing import Bench
from testbed.cores import free_port, udp_socket
from testbed.packets import arp, error_about, fragments, frame, ip, nsh, ping, vxlan
from tests.support.elements import parsed
from tests.support.segmentation import transmit

ROUNDS = int(os.environ.get("COCO_FUZZ_ROUNDS", 150))
A, B, BIG = "10.0.0.1", "10.0.0.2", bytes(700)
PAIRS = (A, B), (B, A), ("fd00::1", "fd00::2")
SEEDS = [frame(*ends, p, payload=BIG, finished=False) for ends in PAIRS for p in ("tcp", "udp")]
SEEDS += [ip(*PAIRS[2], kind, bytes([6, 0, 0, 1]) + BIG) for kind in (0, 44, 51)]
SEEDS += [frame(payload=BIG, vlans=2), ping(A, B, 7), arp(1, b"\2" * 6, A, B)]
SEEDS += [*fragments(A, B, "tcp", SEEDS[0][34:], 400), *(error_about(s, B) for s in SEEDS[:4])]
CONFIGS = {
    "classifier": {"rules": [{"action": "drop", "dstPorts": port} for port in range(50)]},
    "firewall": {"rules": [{"action": "allow", "from": "egress", "protocol": "udp"}]},
    "nat": {"address": A, "insideAddress": B, "maxFlows": 5000},
    "loadbalancer": {"address": B, "backends": [A]},
    "ratelimiter": {"rate": "1MB/s"},
    "logger": {"payloadCrc": True},
    "analyzer": {"signatures": [{"hex": "ffff"}, {"regex": "a.b"}]},
}


def damage(chance, seeds, reach=90):
    data = bytearray(chance.choice(seeds))
    for _ in range(chance.randrange(4)):
        at = chance.randrange(min(reach, len(data)))
        data[at] = chance.choice([0, 1, 255, chance.randrange(256)])
    return bytes(data[: chance.choice([None, None, chance.randrange(reach)])])


def test_bounds_are_being_checked():
    assert numba.config.BOUNDSCHECK


def test_damaged_frames_are_passed_or_counted_by_every_element():
    chance = random.Random(1)
    benches = [Bench(kind, **config) for kind, config in CONFIGS.items()]
    for number in range(ROUNDS):
        frames = [damage(chance, SEEDS) for _ in range(200)]
        batch = parsed(*frames)
        fields = [batch.packets[name] for name in ("l3", "l4", "payload", "end", "length")]
        assert all((a <= b).all() for a, b in pairwise(fields))
        offload.AcceptStep(576).run(batch)
        offload.finish_large_frames(batch.data, batch.packets)
        longest = max(batch.packets["l3"]) + 576
        pieces, too_big = transmit(batch, 576)
        assert len(pieces) + too_big >= len(frames)
        assert max(map(len, pieces)) <= longest
        for bench in benches:
            before = bench.drops.total()
            passed = bench.run(*frames, backward=number % 2 == 1)
            assert len(passed) + bench.drops.total() - before == len(frames)
            if number % 50 == 49:
                bench.hand_over(2)


def test_damaged_frames_are_rejected_with_a_whole_answer_or_none():
    chance, rules = random.Random(5), [{"action": "reject", "icmpTypes": "echo-request"}]
    bench = Bench("classifier", rules=rules, default="reject", rejectsPerSecond=10_000)
    for _ in range(ROUNDS):
        bench.run(*(damage(chance, SEEDS) for _ in range(50)))
    answers = parsed(*(answer for answer, _ in bench.emitted)).packets
    assert len(answers) > ROUNDS
    assert (answers["end"] == answers["length"]).all()
    assert not (answers["flags"] & UNREADABLE).any()


def test_damaged_tunnel_headers_are_taken_or_counted():
    chance, counters = random.Random(2), StageCounters()
    wrapped = [nsh(5, 9, SEEDS[0]), nsh(5, 9, SEEDS[0][14:], inner=1, context=bytes(16), kind=1)]
    for kind, plan, seeds in (
        (VxlanPort, VxlanPlan(vni=1), [vxlan(1, SEEDS[0])]),
        (NshPort, NshPlan(vni=1, spi=5), wrapped),
    ):
        with udp_socket() as peer:
            ports = {"listen_port": free_port(), "remote_port": peer.getsockname()[1]}
            port = kind("c", plan.model_copy(update=ports), counters, Parser(), "127.0.0.1")
            for _ in range(ROUNDS):
                goal, taken = counters.received + 64, 0
                for _ in range(64):
                    peer.sendto(damage(chance, seeds, 40), ("127.0.0.1", port.plan.listen_port))
                while counters.received < goal:
                    if batch := port.receive():
                        taken += len(batch)
                        port.send(batch)
                    port.count_refused()
                assert all(peer.recv(2000) for _ in range(taken))
                assert counters.sent + counters.drops.total() == counters.received == goal
            port.close()


def test_damaged_link_batches_are_refused_or_whole():
    chance, lane, taken = random.Random(3), framing.Lane("c"), 0
    message = b"".join(framing.write_batch(lane, parsed(*SEEDS[:3])))
    body = message[len(framing.head(framing.Kind.PACKETS, lane)) :]
    for _ in range(ROUNDS * 20):
        with contextlib.suppress(ValueError, struct.error):
            batch = Parser().parse(framing.read_batch(lane, bytearray(damage(chance, [body]))))
            assert batch.size == len(batch.data)
            taken += 1
    assert 0 < taken < ROUNDS * 20


def test_damaged_records_of_a_channel_are_refused_or_whole():
    chance, refused = random.Random(5), 0
    records = b"".join(
        struct.pack("qqqq", 0, 0, len(seed), 1 << 20) + seed + bytes(-len(seed) % 8)
        for seed in SEEDS[:3]
    )
    with socket.create_server(("127.0.0.1", 0)) as server:
        for _ in range(ROUNDS * 2):
            with socket.create_connection(server.getsockname()) as sender:
                reader, damaged = TcpReader(server.accept()[0]), damage(chance, [records])
                sender.sendall(damaged)
                while reader.waiting_bytes < len(damaged):
                    reader.receive()
                if batch := reader.read("c"):
                    assert Parser().parse(batch).size < len(damaged)
                refused += reader.broken
                reader.close()
    assert 0 < refused < ROUNDS * 2


def test_damaged_captures_are_refused_or_read(tmp_path):
    def block(kind, body):
        return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)

    chance, item, read = random.Random(4), pcap_file.Frame(bytes(60), 0, 0), 0
    seeds = [
        pcap_file.file_header(False, kind) + pcap_file.record(item, False) for kind in (1, 113, 276)
    ]
    section = block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))
    interface = block(1, struct.pack("<HxxIHHBxxx", 1, 0, 9, 1, 6))
    seeds.append(section + interface + block(6, struct.pack("<5I", 0, 0, 0, 60, 60) + bytes(60)))
    for _ in range(ROUNDS * 20):
        (tmp_path / "c").write_bytes(damage(chance, seeds))
        with contextlib.suppress(pcap_file.CaptureError):
            read += len([pcap_file.record(found, True) for found in pcap_file.read(tmp_path / "c")])
    assert 0 < read < ROUNDS * 20
