import pytest

from coco_elements.protocol.cpu_shares import divide


def test_reservations_are_served_first_and_the_papers_rule_divides_the_rest():
    assert divide([5, 1], [0, 0]) == pytest.approx([5 / 6, 1 / 6])
    assert divide([9, 0.3], [0.1, 0.3]) == pytest.approx([0.7, 0.3])
