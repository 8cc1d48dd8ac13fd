import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coco.placement import graph
from coco.placement.cost_model import PAPER, CostModel
from coco.placement.problem import PlacementProblem
from coco.placement.solver import set_partitioning
from coco.placement.solver.partitioning import Partitions
from tests.support.placement import brute_force, small_graphs, work_limit


@settings(max_examples=40)
@given(chains=small_graphs(4, 2), model=st.sampled_from([PAPER, CostModel()]), hubs=st.booleans())
def test_both_ways_to_partition_give_the_true_least(chains, model, hubs):
    problem = PlacementProblem(graph.build(chains, model), model.capacity)
    if len({node.instance for node in problem.graph.nodes}) == len(problem.graph.nodes):
        least = brute_force(chains, model, len(problem.graph.nodes))[0]
        assert Partitions(problem, work_limit()).bound == pytest.approx(least, abs=1e-5)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(set_partitioning, "_GROUPS_PER_NODE", 1 if hubs else 1000)
            bounds = [
                set_partitioning.partition(problem, part, work_limit())[1]
                for part in problem.graph.components()
            ]
        assert sum(bounds) == pytest.approx(least, abs=1e-5)
