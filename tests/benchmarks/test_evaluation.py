import pytest

from benchmarks import evaluation


@pytest.mark.parametrize("topology", evaluation.TOPOLOGIES, ids=lambda topology: topology.name)
def test_the_papers_evaluation_in_small(topology):
    found = evaluation.evaluate(topology, trials=30)
    assert found["wrong"] == 0
    assert topology.failures[0] <= found["failures"][0] == min(found["failures"])
    assert 1 <= found["common"][0] < found["common"][1]
