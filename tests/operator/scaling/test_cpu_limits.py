import pytest

from coco.scaling import cpu_limits
from tests.support.scaling import SimulatedNamespace

HOT = "c", "hot", "core-1"


def follow(known, **loads):
    namespace = SimulatedNamespace(c="hot:20@1", other="x:30@1")
    namespace.paused = {"c", "other"}
    namespace.run(**loads)
    return cpu_limits.update(known, namespace.allocation())


def test_a_limit_follows_the_load_past_a_dead_band():
    first = follow({}, c=2, other=0.5)
    assert first == {HOT: 0.5}
    assert follow(first, c=2.2, other=0.5) == follow(first, c=1.8, other=0.5) == first
    assert follow(first, c=2.6, other=0.5) == {HOT: 0.65}
    assert follow(first, c=0, other=0) == {}


def test_a_flood_is_limited_to_what_its_neighbour_leaves():
    assert follow({}, c=50)[HOT] == pytest.approx(0.7 * 1.25)
