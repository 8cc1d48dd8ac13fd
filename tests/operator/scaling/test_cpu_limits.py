import pytest

from coco.scaling import cpu_limits
from coco.scaling.pod_size import PodSize, PodSizer
from coco_elements.protocol.cpu_shares import divide
from tests.support.scaling import World

HOT = "c", "hot", "core-1"


def follow(known, **loads):
    world = World(c="hot:20@1", other="x:30@1")
    world.paused = {"c", "other"}
    world.run(**loads)
    return cpu_limits.update(known, world.allocation())


def test_reservations_are_served_first_and_the_papers_rule_divides_the_rest():
    assert divide([5, 1], [0, 0]) == pytest.approx([5 / 6, 1 / 6])
    assert divide([9, 0.3], [0.1, 0.3]) == pytest.approx([0.7, 0.3])


def test_a_limit_follows_the_load_past_a_dead_band():
    first = follow({}, c=2, other=0.5)
    assert first == {HOT: 0.5}
    assert follow(first, c=2.2, other=0.5) == follow(first, c=1.8, other=0.5) == first
    assert follow(first, c=2.6, other=0.5) == {HOT: 0.65}
    assert follow(first, c=0, other=0) == {}


def test_a_flood_is_limited_to_what_its_neighbour_leaves():
    assert follow({}, c=50)[HOT] == pytest.approx(0.7 * 1.25)


def test_a_shared_core_grows_at_once_and_shrinks_after_a_while():
    sizer, seen = PodSizer(30), []
    loads = [0.01] * 40 + [0.3, 0.32, 0.28] * 20 + [0.01] * 20 + [None] * 50 + [0.01] * 40
    for second, used in enumerate(loads):
        sizer.step(second, {"core": 0.05}, {} if used is None else {"core": used})
        if not seen or seen[-1][1] != sizer.sizes["core"]:
            seen.append((second, sizer.sizes["core"]))
    small = PodSize(50, 200)
    assert seen == [(0, PodSize(50, 1000)), (30, small), (40, PodSize(360, 720)), (200, small)]
