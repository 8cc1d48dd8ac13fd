"""The fast path gives what the elements give one by one, also where Python takes batches over."""

import random
from collections import Counter

import pytest

from coco_elements.sdk.headers import Parser
from coco_elements.testing import Bench
from testbed.cores import element, route, until
from testbed.packets import frame
from tests.support.cores import frozen
from tests.support.elements import parsed

CONFIGS = {
    "classifier": {"rules": [{"action": "drop", "dstPorts": 23}]},
    "firewall": {"rules": [{"action": "drop", "dstPorts": 25}], "default": "allow"},
    "loadbalancer": {"address": "10.9.0.1", "backends": ["10.8.0.1", "10.8.0.2"]},
    "analyzer": {"signatures": [{"text": "attack"}]},
    "alert": {"action": "drop", "logsPerSecond": 0},
    "ratelimiter": {"rate": "100Gbps"},
    "logger": {},
}


def traffic(count):
    chance = random.Random(1)
    for number in range(count):
        payload = b"attack" if chance.random() < 0.1 else b"%d" % number
        target, port = chance.choice(["10.9.0.1", "10.9.0.2"]), chance.choice([23, 25, 53, 53, 53])
        yield frame(f"10.0.0.{chance.randrange(40)}", target, "udp", 1000, port, payload)


@pytest.mark.parametrize("kinds", [list(CONFIGS), [kind for kind in CONFIGS if kind != "analyzer"]])
@pytest.mark.parametrize("cores", ["a", "ab"], ids=["one core", "back and forth"])
def test_frames_their_order_and_the_drops_equal_the_test_benchs(
    start_cores, new_peer, kinds, cores
):
    pool, left, right = start_cores(cores), new_peer(1), new_peer(1)
    steps = [(element(k, k, **CONFIGS[k]), cores[n % len(cores)]) for n, k in enumerate(kinds)]
    pool.run(route(1, (left.plan, "a"), *steps, (right.plan, "a")))
    benches, frames, passed = [Bench(kind, **CONFIGS[kind]) for kind in kinds], traffic(1200), 0
    for size in [1] * 50 + [2, 10, 100, 150] * 4:
        burst = [next(frames) for _ in range(size)]
        with frozen(pool["a"].process):
            for data in burst:
                left.send(data)
        batches = [parsed(*burst)]
        for bench in benches:
            batches = [part for batch in batches for part in bench.process(Parser().parse(batch))]
        expected = [data for batch in batches for data in batch.frames()]
        assert [right.receive() for _ in expected] == expected
        passed += len(expected)
    drops = sum((bench.drops for bench in benches), Counter())
    assert passed > 0 < drops["denied"]
    until(lambda: pool.totals() == (passed + drops.total(), passed, 0, drops))
