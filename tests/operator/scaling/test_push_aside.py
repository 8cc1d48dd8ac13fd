from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coco.scaling.scaler import Policy
from tests.support.scaling import SimulatedNamespace

PAPER = "classifier:10@1 logger:25@2 analyzer:45@2 alert:5@2"


def test_the_papers_example():
    namespace = SimulatedNamespace(c=PAPER)
    assert namespace.run(c=1.5) == ["PushAside"]
    assert (namespace.where("c", "logger"), namespace.where("c", "analyzer")) == (
        {1: 256},
        {2: 256},
    )
    assert len(namespace.layout.pools) == 2
    message = namespace.log[0].message
    assert "core-2 needs 11" in message
    assert "c/analyzer gets 150 MB/s" in message
    assert "Pushed c/logger to core-1" in message


def test_a_cores_own_prediction_is_enough_to_push_aside_but_not_to_take_a_core():
    namespace = SimulatedNamespace(c=PAPER)
    assert namespace.predict("core-2", c=1.1) == []
    assert namespace.predict("core-2", c=3) == []
    assert namespace.predict("core-2", c=1.5) == ["PushAside"]
    assert namespace.where("c", "logger") == {1: 256}


def test_the_traditional_policy_takes_a_core():
    namespace = SimulatedNamespace(c=PAPER, policy=Policy("scale-out"))
    assert namespace.run(c=1.5) == ["ScaleOut"]
    assert namespace.where("c", "analyzer") == pytest.approx({2: 128, 3: 128}, abs=2)


def test_both_directions_at_once():
    namespace = SimulatedNamespace(c="a:10@1 b:15@2 hot:45@2 d:15@2 e:10@3")
    assert namespace.run(c=1.6) == ["PushAside"]
    assert [namespace.where("c", step) for step in ("b", "hot", "d")] == [
        {1: 256},
        {2: 256},
        {3: 256},
    ]


def test_what_is_idle_on_the_core_counts():
    """The growth is 0.35 of a core and the border frees only 0.22, but 0.4 was idle."""
    namespace = SimulatedNamespace(c="a:20@1 b:14@2 hot:46@2")
    assert namespace.run(c=1.58) == ["PushAside"]


def test_elements_pushed_to_one_neighbour_must_fit_there_together():
    namespace = SimulatedNamespace(c="a:5@1 b:15@2 hot:45@2 d:15@2 e:5@1", other="x:30@1")
    assert namespace.run(c=1.6) == ["ScaleOut"]
    assert "would leave core-2 at 96%" in namespace.log[0].message


def test_a_shared_element_moves_with_all_its_chains_and_is_charged_for_all():
    chains = {"c": "a:10@1 S:15@2 hot:40@2", "d": "b:10@1 S:15@2"}
    namespace = SimulatedNamespace(**chains)
    assert namespace.run(c=1.5) == ["PushAside"]
    assert namespace.where("c", "s") == namespace.where("d", "s") == {1: 256}
    assert set(namespace.log[0].chains) == {"c", "d"}
    crowded = SimulatedNamespace(**chains, other="x:25@1")
    assert crowded.run(c=1.5) == ["ScaleOut"]
    assert "core-1 has no room for s" in crowded.log[0].message


def test_hops_added_to_other_chains_decide_between_equal_moves():
    namespace = SimulatedNamespace(
        c="a:5@1 S:10@2 hot:30@2 d:20@2 e:5@3", other="x:5@2 S:10@2 y:5@2"
    )
    assert namespace.run(c=1.25) == ["PushAside"]
    assert (namespace.where("c", "s"), namespace.where("c", "d")) == ({2: 256}, {3: 256})


@pytest.mark.parametrize(
    ("chain", "load", "why"),
    [
        ("a:5@1 b:5@2 hot:70@2", 2, "c/hot alone needs 140% of a core"),
        ("a:40@1 hot:40@1", 1.3, "borders on another core"),
    ],
)
def test_the_event_says_why_it_was_not_possible(chain, load, why):
    namespace = SimulatedNamespace(c=chain)
    assert namespace.run(c=load) == ["ScaleOut"]
    assert "Push-aside was not possible" in namespace.log[0].message
    assert why in namespace.log[0].message


def test_the_cooldown_holds_back_the_next_move():
    namespace = SimulatedNamespace(
        c="a:5@1 b:15@2 d:15@2 hot:40@2", policy=Policy(cooldown_seconds=10)
    )
    assert namespace.run(c=1.4) == ["PushAside"]
    assert namespace.run(9, c=1.75) == []
    assert namespace.run(c=1.75) == ["PushAside"]


@given(st.lists(st.integers(2, 20), min_size=3, max_size=7), st.integers(1, 40), st.integers(1, 40))
def test_it_moves_as_few_elements_as_brute_force(costs, left, right):
    load = 1.02 / (sum(costs) / 100)
    sides = [round(percent / load, 2) for percent in (left, right)]
    middle = " ".join(f"e{i}:{cost}@2" for i, cost in enumerate(costs))
    namespace = SimulatedNamespace(c=f"l:{sides[0]}@1 {middle} r:{sides[1]}@3")
    if max(sum(costs), *sides) > 80:
        return
    counts = [
        i + j
        for i, j in product(range(len(costs) + 1), repeat=2)
        if i + j <= len(costs)
        and all(
            part * load <= 80.0001
            for part in (
                sides[0] + sum(costs[:i]),
                sum(costs[i : len(costs) - j]),
                sides[1] + sum(costs[len(costs) - j :]),
            )
        )
    ]
    done = namespace.run(c=load)
    if counts and load * max(costs) <= 80 and done == ["PushAside"]:
        assert sum(namespace.where("c", f"e{i}") != {2: 256} for i in range(len(costs))) == min(
            counts
        )
    else:
        # Reservations too must fit where an element goes.
        assert done == ["ScaleOut"]
        assert not counts
