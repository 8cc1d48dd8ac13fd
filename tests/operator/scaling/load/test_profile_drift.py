import pytest

from coco.scaling.load.profile_drift import ProfileDrift
from tests.support.readings import costing


@pytest.mark.parametrize(
    ("per_mbps", "reason"), [(0.01, "CostAboveProfile"), (0.2, None), (0.6, "CostBelowProfile")]
)
def test_a_lasting_departure_from_the_profile_is_told(per_mbps, reason):
    departures, (chains, readings) = ProfileDrift(), costing(per_mbps)
    departures.step(0, readings, chains)
    assert departures.problems == {}
    departures.step(11, readings, chains)
    assert [problem.reason for problem in departures.problems.values()] == [reason] * bool(reason)
    departures.step(12, {}, chains)
    assert departures.problems == {}
