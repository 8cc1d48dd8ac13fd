import pytest

from coco.placement import graph, placer
from coco.placement.cost_model import PAPER
from coco.placement.problem import PlacementProblem
from tests.support.placement import TOPOLOGY_2, chains_of, work_limit


@pytest.mark.parametrize("strategy", ["greedy", "random"])
def test_baselines_are_valid_and_no_better(strategy):
    paths, budget = TOPOLOGY_2
    chains = chains_of(paths, [20, 30, 40], dict.fromkeys(range(1, 10), 0.0042))
    problem = PlacementProblem(graph.build(chains, PAPER), 1, budget)
    found, best = (
        placer.place_by_baseline(problem, strategy, 1, work_limit(60)),
        placer.place(problem, work_limit(60)),
    )
    assert problem.allows(found.cores)
    assert found.lower_bound <= best.crossing <= found.crossing
