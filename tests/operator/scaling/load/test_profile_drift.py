import pytest

from coco.scaling.load.profile_drift import ProfileDrift
from tests.support.readings import costing


@pytest.mark.parametrize(
    ("per_mbps", "reason"), [(0.01, "CostAboveProfile"), (0.2, None), (0.6, "CostBelowProfile")]
)
def test_a_lasting_departure_from_the_profile_is_told(per_mbps, reason):
    drift, (chains, readings) = ProfileDrift(), costing(per_mbps)
    drift.step(0, readings, chains)
    assert drift.problems == {}
    drift.step(11, readings, chains)
    assert [problem.reason for problem in drift.problems.values()] == [reason] * bool(reason)
    drift.step(12, {}, chains)
    assert drift.problems == {}
