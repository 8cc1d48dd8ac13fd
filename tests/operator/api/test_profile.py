import pytest

from coco.api.profile import Cost
from coco.api.units import Load


def test_the_papers_sender_is_clamped_at_zero():
    sender = Cost.model_validate({"base": -0.022, "perMBps": 0.0013})
    assert sender.cores(Load(1, 0)) == 0
    assert sender.cores(Load(100, 0)) == pytest.approx(0.108)


@pytest.mark.parametrize(("mbps", "cores"), [(0, 0), (5, 0.1), (15, 0.2), (30, 0.4), (80, 1.2)])
def test_measured_points_are_joined_and_never_dip(mbps, cores):
    points = [{"atMBps": x, "cores": y} for x, y in ((40, 0.6), (10, 0.2), (20, 0.19))]
    assert Cost.model_validate({"points": points}).cores(Load(mbps, 0)) == pytest.approx(cores)
