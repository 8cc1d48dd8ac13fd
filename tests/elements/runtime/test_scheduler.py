import pytest

from testbed.contention import five_to_one


def test_a_saturated_core_is_divided_by_the_papers_rule(start_cores):
    ratio, used, by_rule = five_to_one(start_cores("ab"), seconds=3)
    assert ratio == pytest.approx(5, rel=0.25)
    assert used == pytest.approx(by_rule, rel=0.1)
