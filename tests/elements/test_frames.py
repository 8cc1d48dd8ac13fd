"""Parsing, buckets, checksums and cutting."""

import random
import struct
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coco_elements import capture
from coco_elements.catalog import BUILTIN
from coco_elements.ports import offload
from tests.support.data import shared
from tests.support.elements import Bench, parsed
from tests.support.packets import fragments, frame, ip, segment

PAIRS = [("10.0.0.1", "10.0.0.2"), ("fd00::1", "fd00::2")]


def buckets(*frames):
    return parsed(*frames).packets["bucket"].tolist()


def cut(*frames, mtu=1450):
    pieces = offload.cut(parsed(*frames), mtu, np.zeros(0, np.uint8))
    return [pieces.data[a:b].tobytes() for a, b in pairwise(pieces.starts)], pieces.too_big


@pytest.mark.parametrize(("a", "b"), PAIRS)
def test_buckets_are_symmetric_and_even(a, b):
    forward = buckets(*(frame(a, b, sport=port) for port in range(8192)))
    assert forward == buckets(*(frame(b, a, sport=80, dport=port) for port in range(8192)))
    counts = np.bincount(forward, minlength=256)
    assert counts.min() > 8
    assert counts.max() < 64


def test_fragments_and_icmp_errors_follow_their_flow():
    ends = (*PAIRS[0], "udp")
    for port in range(20):
        whole = frame(*ends, port, 53, bytes(100))
        error = ip("10.9.9.9", ends[0], "icmp", bytes([3, 3, *bytes(6)]) + whole[14:42])
        assert len(set(buckets(whole, error, *fragments(*ends, whole[34:], 40, port)))) == 1


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("protocol", ["tcp", "udp"])
@given(payload=st.binary(max_size=50))
def test_an_unfinished_checksum_is_finished_and_a_wrong_one_is_left(pair, protocol, payload):
    good, unfinished = (frame(*pair, protocol, payload=payload, finished=f) for f in (True, False))
    damaged = frame(*pair, protocol, payload=b"one")[:-3] + b"two"
    batch = parsed(good, unfinished, damaged)
    offload.finish_checksums(batch.data, batch.packets)
    assert list(batch.frames()) == [good, good, damaged]


@pytest.mark.parametrize(("pair", "mss"), list(zip(PAIRS, [1410, 1390], strict=True)))
@pytest.mark.parametrize("size", [1, 1390, 1410, 1411, 2820, 64_000])
def test_large_tcp_is_cut_into_the_segments_that_its_sender_would_have_made(pair, mss, size):
    payload, first = random.Random(size).randbytes(size), (1 << 32) - 2000
    expected = [
        frame(
            *pair,
            payload=payload[at : at + mss],
            seq=(first + at) % (1 << 32),
            flags=0x10 | (0x80 if at == 0 else 0) | (0x09 if at + mss >= size else 0),
            identification=7 + at // mss,
            vlans=1,
        )
        for at in range(0, size, mss)
    ]
    assert cut(frame(*pair, payload=payload, seq=first, flags=0x99, vlans=1)) == (expected, 0)


def test_other_large_packets_are_fragmented_or_counted():
    ends = (*PAIRS[0], "udp")
    body = segment(*ends, 1, 2, bytes(range(250)) * 20)
    assert cut(ip(*ends, body)) == (fragments(*ends, body, 1424), 0)
    assert cut(*fragments(*ends, body, 2848)) == (fragments(*ends, body, 1424), 0)
    forbidden = ip(*ends, body, fragment=0x4000), ip(*PAIRS[1], "udp", body)
    assert cut(forbidden[0], frame(), forbidden[1]) == ([frame()], 2)


def test_damaged_frames_stay_within_bounds():
    """Bounds checking is on, so a kernel that strays raises."""
    chance, big = random.Random(1), bytes(700)
    seeds = [frame(*pair, p, payload=big, finished=False) for pair in PAIRS for p in ("tcp", "udp")]
    seeds += [ip(*PAIRS[1], kind, bytes([6, 0, 0, 1]) + big) for kind in (0, 44, 51)]
    seeds += [ip(*PAIRS[0], "icmp", bytes([3] * 8) + seeds[0][14:]), frame(payload=big, vlans=2)]
    benches = [Bench("logger", payloadCrc=True), Bench("analyzer", signatures=[{"hex": "ffff"}])]
    for _ in range(200):
        frames = []
        for _ in range(200):
            data = bytearray(chance.choice(seeds))
            for _ in range(chance.randrange(4)):
                data[chance.randrange(12, 80)] = chance.choice([0, 1, 255, chance.randrange(256)])
            frames.append(bytes(data[: chance.choice([None, chance.randrange(90)])]))
        batch = parsed(*frames)
        fields = [batch.packets[name] for name in ("l3", "l4", "payload", "end", "length")]
        assert all((a <= b).all() for a, b in pairwise(fields))
        offload.finish_checksums(batch.data, batch.packets)
        pieces = offload.cut(batch, 576, np.zeros(8, np.uint8))
        assert len(set(pieces.frames)) + pieces.too_big == len(frames)
        assert pieces.starts[-1] == len(pieces.data)
        assert all(len(bench.process(batch)) == len(frames) for bench in benches)


CAPTURES = {
    "example.pcap": 4631,
    "IcmpPackets.pcap": 15,
    "dhcp_be_test001.pcapng": 4,
    "isup.pcap": 6,
}
CAPTURES |= {"VlanPackets.pcap": 26, "bigtcp-ipv4.pcap": 1, "ipv6_options.pcap": 6}


@pytest.mark.parametrize("name", CAPTURES)
def test_elements_without_config_change_nothing(name):
    frames = [item.data for item in capture.read(shared(f"data/captures/{name}"))]
    assert len(frames) == CAPTURES[name]
    for kind in BUILTIN:
        assert list(Bench(kind).run(*frames).frames()) == frames


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "not a pcap"),
        (capture.file_header(False) + struct.pack("<4I", 0, 0, 9, 9) + b"x", "cut off"),
        (capture.file_header(False) + struct.pack("<4I", 0, 0, 1 << 30, 9), "over the limit"),
        (capture.file_header(False)[:20] + struct.pack("<5I", 147, 0, 0, 0, 0), "not Ethernet"),
        (b"\n\r\r\n" + bytes(8), "claims 0 bytes"),
    ],
)
def test_a_bad_capture_is_refused_with_its_cause(tmp_path, data, words):
    (tmp_path / "c").write_bytes(data)
    with pytest.raises(capture.CaptureError, match=words):
        list(capture.read(tmp_path / "c"))
