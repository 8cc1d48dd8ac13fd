import pytest

from coco_elements.testing import Bench
from testbed.packets import ARP, frame

FRAMES = [frame(sport=port, payload=bytes(946)) for port in range(100)]  # of 1,000 bytes


def flood(bench, start, seconds):
    """Offers 10,000 packets a second."""
    return sum(len(bench.run(*FRAMES, at=start + tick / 100)) for tick in range(seconds * 100))


@pytest.mark.parametrize("rate", ["2MB/s", "16Mbps", "2kpps"])
def test_the_rate_and_one_burst_pass(rate):
    bench = Bench("ratelimiter", rate=rate)
    assert flood(bench, 100, 2) == pytest.approx(4000 + 200, abs=25)
    assert bench.drops == {"rate_limited": pytest.approx(15_800, abs=25)}
    assert bench.passes(ARP)


def test_directions_and_chains_have_their_own_rate():
    bench = Bench("ratelimiter", rate="100pps")
    ways = {}, {}, {"backward": True}, {"chain": "other"}
    assert [len(bench.run(*FRAMES, at=5, **way)) for way in ways] == [10, 0, 10, 10]


def test_moves_grant_no_burst_and_replicas_share_the_rate():
    bench = Bench("ratelimiter", rate="2kpps")
    flood(bench, 99, 1)
    for second, replicas in enumerate([1, 3, 2, 1], 100):
        bench.hand_over(replicas)
        assert flood(bench, second, 1) == pytest.approx(2000, abs=5)


def test_a_clock_that_is_set_back_does_not_stop_it():
    bench = Bench("ratelimiter", rate="2kpps")
    flood(bench, 5000, 1)
    assert flood(bench, 100, 1) == pytest.approx(2000, abs=25)
