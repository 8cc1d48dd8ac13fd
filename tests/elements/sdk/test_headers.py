import numpy as np
import pytest

from testbed.packets import fragments, frame, ip
from tests.support.elements import parsed

PAIRS = [("10.0.0.1", "10.0.0.2"), ("fd00::1", "fd00::2")]


def buckets(*frames):
    return parsed(*frames).packets["bucket"].tolist()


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
