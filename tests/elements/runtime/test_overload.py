from types import SimpleNamespace

import pytest

from coco_elements.protocol.plan import GeneratorPlan
from coco_elements.runtime.overload import OverloadPredictor
from coco_elements.runtime.scheduler import Task
from testbed.cores import element, route, until


def first_prediction(fill_at):
    """A queue that gets 100 kpps is seen every millisecond. Returns the time and the rates."""
    predictor, task = OverloadPredictor(), Task()
    for millisecond in range(1000):
        now, task.offered_packets = millisecond / 1000, 100 * millisecond
        queue = SimpleNamespace(fill=fill_at(now), task=task, stage_name=("c", "ids"))
        predictor.observe(now, [queue])
        if found := predictor.latest(now):
            return now, found.offered["c"]["ids"]
    return None


@pytest.mark.parametrize("bursts", [0, 0.05])
def test_a_growing_queue_is_reported_within_50_ms_with_the_rate_that_it_gets(bursts):
    seconds, pps = first_prediction(lambda now: now + bursts * (1 - now % 0.007 / 0.007))
    assert (seconds < 0.05, pps) == (True, pytest.approx(100_000))


@pytest.mark.parametrize(
    "fill_at",
    [
        lambda now: max(0.01, 0.9 - now),
        lambda now: now / 10,
        lambda now: 0.3 * (1 - now % 0.008 / 0.008),
    ],
    ids=["shrinking after a stall", "growing slowly", "bursts"],
)
def test_a_queue_that_will_not_soon_overflow_is_not(fill_at):
    assert first_prediction(fill_at) is None


def test_a_flooded_core_answers_the_request_that_waits_for_an_overload(start_cores):
    pool, ids = start_cores("a"), element("ids", "analyzer", signatures=[{"text": "attack"}])
    assert pool["a"].report().overloads == 0
    flood = GeneratorPlan(pps=20e6, packet_size=1024)
    pool.run(route(1, (flood, "a"), (ids, "a"), (GeneratorPlan(), "a")))
    assert int(pool["a"].request("GET", "/overload?after=0")) > 0
    assert until(lambda: pool["a"].report().overload).offered["c"]
