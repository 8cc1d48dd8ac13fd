"""The placer against brute force, which shares nothing with it but the costs."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coco.placement import graph, placer
from coco.placement.cost_model import PAPER, CostModel, NoRoom
from coco.placement.problem import PlacementProblem
from testbed.manifests import chain, requests
from tests.support.placement import (
    TOPOLOGY_1,
    TOPOLOGY_2,
    brute_force,
    chains_of,
    small_graphs,
    work_limit,
)


def check(chains, model, budget):
    processing = graph.build(chains, model)
    if len({node.instance for node in processing.nodes}) < len(processing.nodes):
        return False  # An element was split; test_splitting.py covers that.
    problem, expected = (
        PlacementProblem(processing, model.capacity, budget),
        brute_force(chains, model, budget),
    )
    if expected is None:
        with pytest.raises(NoRoom, match=r"at least|no placement fits"):
            placer.place(problem, work_limit(60))
    else:
        found = placer.place(problem, work_limit(60))
        assert problem.allows(found.cores)
        assert (found.crossing, len(set(found.cores))) == expected
        assert found.optimal
    return True


@pytest.mark.parametrize("topology", [TOPOLOGY_1, TOPOLOGY_2], ids=["topology 1", "topology 2"])
@settings(max_examples=40)
@given(tenths=st.lists(st.integers(10, 780), min_size=3, max_size=3))
def test_the_papers_topologies(topology, tenths):
    paths, budget = topology
    rates = [n / 10 for n in tenths[: len(paths)]]
    slopes = {n: 0.0042 for path in paths for n in path}
    assert check(chains_of(paths, rates, slopes), PAPER, budget)


def test_a_tight_budget_costs_more_crossing():
    # Three pairs of 0.3 each: no crossing on three cores, one cut pair on two.
    chains = chains_of([[1, 2], [3, 4], [5, 6]], [30, 31, 32], dict.fromkeys(range(1, 7), 0.01))
    processing = graph.build(chains, PAPER)
    assert placer.place(PlacementProblem(processing, 1, 3), work_limit(60)).crossing == 0
    assert placer.place(PlacementProblem(processing, 1, 2), work_limit(60)).crossing == 30


@pytest.mark.parametrize("before", [("x", "x", "y"), ("x", "y", "y")])
def test_among_equals_nothing_moves(before):
    processing = graph.build(chains_of([[1, 2, 3]], [40], dict.fromkeys((1, 2, 3), 0.01)), PAPER)
    assert placer.place(
        PlacementProblem(processing, 1, 2, dict(enumerate(before))), work_limit(60)
    ).cores == list(before)


def test_pools_share_no_core():
    found = requests(chain("a"), chain("b", cpuPolicy="Shared"), chain("c"))
    processing = graph.build([request.chain for request in found.values()], PAPER)
    a, b, c = placer.place(PlacementProblem(processing, 1), work_limit(60)).cores
    assert a == c != b


@settings(max_examples=120)
@given(chains=small_graphs(8, 4), budget=st.integers(1, 4))
def test_small_graphs_in_the_papers_model(chains, budget):
    assert check(chains, PAPER, budget)


@settings(max_examples=60)
@given(
    chains=small_graphs(4, 2), budget=st.integers(1, 4), headroom=st.sampled_from([0.1, 0.2, 0.3])
)
def test_small_graphs_with_headroom_ports_and_links(chains, budget, headroom):
    assert check(chains, CostModel(headroom=headroom), budget)
