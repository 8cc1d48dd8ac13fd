"""Checksums and segmentation that a sender left to its network card."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coco_elements.ports.sockets import offload
from testbed.packets import fragments, frame, ip, segment
from tests.support.elements import parsed
from tests.support.segmentation import cut

PAIRS = [("10.0.0.1", "10.0.0.2"), ("fd00::1", "fd00::2")]


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("protocol", ["tcp", "udp"])
@given(payload=st.binary(max_size=50))
def test_an_unfinished_checksum_is_finished_and_a_wrong_one_is_left(pair, protocol, payload):
    good, unfinished = (frame(*pair, protocol, payload=payload, finished=f) for f in (True, False))
    damaged = frame(*pair, protocol, payload=b"one")[:-3] + b"two"
    batch = parsed(good, unfinished, damaged)
    offload.AcceptStep(1500).run(batch)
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
