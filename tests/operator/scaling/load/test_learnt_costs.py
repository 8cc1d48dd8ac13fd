import pytest

from coco.scaling.load import learnt_costs
from tests.support.readings import CHAIN, costing, reading
from tests.support.scaling import SimulatedNamespace


def test_costs_are_learnt_under_pressure_and_unlearnt_when_less_is_seen():
    def learn(known, found):
        return learnt_costs.learn(known, {"core": found}, {"c": CHAIN}, {})

    assert learn({}, reading(1000, 1000, busy=0.5)) == {}
    learnt = learn({}, reading(30_000, 20_000))
    assert learnt["c/slow"] == pytest.approx(40)
    assert learn(learnt, reading(1000, 1000, busy=0.5))["c/slow"] == pytest.approx(40)
    assert learn(learnt, reading(20_000, 20_000, busy=0.5))["c/slow"] == pytest.approx(20)


@pytest.mark.parametrize(
    ("per_mbps", "trusting", "expected"),
    [
        (0.2, False, None),
        (0.23, False, None),
        (0.6, False, 25),
        (0.6, True, None),
        (0.01, False, None),
    ],
)
def test_a_profile_that_says_too_much_gives_way_to_what_is_seen(per_mbps, trusting, expected):
    chains, readings = costing(per_mbps)
    found = learnt_costs.corrections({}, readings, chains, {}, trusting)
    assert found.get("c/slow") == pytest.approx(expected)


def test_what_is_seen_sets_the_load_and_leaves_the_reservation():
    namespace = SimulatedNamespace(c="hot:70@1")
    namespace.run(c=3)
    idle, busy = (
        namespace.allocation().with_traffic(namespace.traffic, {"c/hot": cost}) for cost in (0.1, 4)
    )
    assert sum(idle.loads.values()) == pytest.approx(0.1 * 300 / 512)
    assert sum(idle.reserved.loads.values()) == pytest.approx(0.7)
    assert sum(busy.loads.values()) == pytest.approx(4 * 300 / 512)
