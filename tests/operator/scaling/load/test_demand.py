import pytest

from coco.control.observe.report_history import ReportHistory
from coco.scaling.load import demand
from coco_elements.protocol.report import Overload
from tests.support.readings import CHAIN, reading, report


def pps(found):
    asked = demand.estimate({"c": (CHAIN, ["core"])}, {"core": found}, {}, {})
    return [load.mpps * 1e6 for load in asked.steady["c"].steps]


@pytest.mark.parametrize("start", [0, 100], ids=["filling", "overflowing"])
def test_every_step_is_asked_for_what_arrives_not_for_what_gets_through(start):
    found = reading(30_000, 20_000, start=start)
    assert pps(found) == pytest.approx([30_000] * 4)
    assert found.congested


def test_a_cores_prediction_raises_every_step_by_the_rise_at_its_queue():
    overload = Overload(offered={"c": {"slow": 30_000}, "gone": {"slow": 1}})
    reports = {"core": report(1, 20_000, 20_000).model_copy(update={"overload": overload})}
    asked = demand.estimate(
        {"c": (CHAIN, ["core"])}, {"core": reading(20_000, 20_000)}, reports, {}
    )
    assert list(asked.overloaded) == ["core"]
    assert [load.mpps for load in asked.predicted["c"].steps] == pytest.approx([0.03] * 4)


def test_a_flood_counts_as_twice_what_is_served():
    assert pps(reading(9e6, 20_000, start=100)) == pytest.approx([40_000] * 4)


def test_a_blocked_chain_is_not_idle():
    assert pps(reading(30_000, 0, start=100)) == pytest.approx([1000] * 4)


@pytest.mark.parametrize(
    ("entered", "busy"),
    [(20_000, 1.0), (20_500, 1.0), (30_000, 0.5)],
    ids=["level", "slow", "idle"],
)
def test_pressure_needs_a_busy_core_and_a_buffer_that_will_soon_overflow(entered, busy):
    assert not reading(entered, 20_000, busy=busy).congested


def test_a_restart_gives_no_reading_and_so_no_load():
    history = ReportHistory()
    for item in (report(1, 10, 10), report(2, 10, 10), report(3, 0, 0, incarnation="y")):
        history.add(item)
    assert history.reading is None
    assert demand.estimate({"c": (CHAIN, ["core"])}, {}, {}, {}).steady == {}
