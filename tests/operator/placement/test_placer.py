"""The placer against brute force, which shares nothing with it but the costs."""

from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coco.api import costs
from coco.placement import graph, placer
from coco.placement.cost_model import PAPER, CostModel, NoRoom, total
from coco.placement.problem import PlacementProblem
from coco.placement.solver.time_limit import TimeLimit
from testbed.manifests import chain, element, profile, requests

TOPOLOGY_1 = [[1, 2, 5, 6], [3, 4, 5, 6]], 2
TOPOLOGY_2 = [[1, 2, 3, 4, 5], [1, 2, 3, 4, 6, 7], [8, 9, 2, 3, 4, 5]], 4


def chains_of(paths, rates, slopes):
    profiles = [profile(f"p{n}", slope, base=0.00048) for n, slope in slopes.items()]
    resources = [
        chain(
            f"c{i}",
            *(element(f"e{n}", f"p{n}", shared=True) for n in path),
            throughput=f"{rate}MB/s",
        )
        for i, (path, rate) in enumerate(zip(paths, rates, strict=True))
    ]
    return [request.chain for request in requests(*profiles, *resources).values()]


def assignments(count, most):
    """Every way to put `count` things on at most `most` cores that are alike."""
    found = [()]
    for _ in range(count):
        found = [(*a, c) for a in found for c in range(min(most, max(a, default=-1) + 2))]
    return found


def brute_force(chains, model, budget):
    """The least (crossing, cores), or None."""
    users, hops = {}, []
    for item in chains:
        steps = [step for step in item.steps if model.charges_io or not step.is_port]
        for step in steps:
            users.setdefault(item.instance_name(step), (step.cost, []))[1].append(item.load)
        hops += [
            (item.instance_name(a), item.instance_name(b), item.load) for a, b in pairwise(steps)
        ]
    index = {title: i for i, title in enumerate(users)}
    needs = [cost.cores(total(loads)) for cost, loads in users.values()]
    hops = [(index[a], index[b], load.mbps, costs.LINK.cores(load)) for a, b, load in hops]
    best = None
    for cores in assignments(len(needs), budget):
        loads, crossing = [0.0] * (max(cores) + 1), 0
        for core, need in zip(cores, needs, strict=True):
            loads[core] += need
        for a, b, mbps, link in hops:
            if cores[a] != cores[b]:
                crossing += mbps
                loads[cores[a]] += link * model.charges_io
                loads[cores[b]] += link * model.charges_io
        if max(loads) <= model.capacity + 1e-9:
            best = min(filter(None, [best, (round(crossing, 6), len(loads))]))
    return best


def check(chains, model, budget):
    processing = graph.build(chains, model)
    if len({node.instance for node in processing.nodes}) < len(processing.nodes):
        return False  # An element was split; test_split covers that.
    problem, expected = (
        PlacementProblem(processing, model.capacity, budget),
        brute_force(chains, model, budget),
    )
    if expected is None:
        with pytest.raises(NoRoom, match=r"at least|no placement fits"):
            placer.place(problem, TimeLimit(60))
    else:
        found = placer.place(problem, TimeLimit(60))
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


@st.composite
def small_graphs(draw, elements, most_chains):
    path = st.sets(st.integers(1, elements), min_size=1).map(sorted)
    paths = draw(st.lists(path, min_size=1, max_size=most_chains))
    rates = [draw(st.integers(5, 50)) for _ in paths]
    slopes = {n: draw(st.integers(5, 49)) / 10_000 for n in range(1, elements + 1)}
    return chains_of(paths, rates, slopes)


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


def test_a_tight_budget_costs_more_crossing():
    # Three pairs of 0.3 each: no crossing on three cores, one cut pair on two.
    chains = chains_of([[1, 2], [3, 4], [5, 6]], [30, 31, 32], dict.fromkeys(range(1, 7), 0.01))
    processing = graph.build(chains, PAPER)
    assert placer.place(PlacementProblem(processing, 1, 3), TimeLimit(60)).crossing == 0
    assert placer.place(PlacementProblem(processing, 1, 2), TimeLimit(60)).crossing == 30


@pytest.mark.parametrize("before", [("x", "x", "y"), ("x", "y", "y")])
def test_among_equals_nothing_moves(before):
    processing = graph.build(chains_of([[1, 2, 3]], [40], dict.fromkeys((1, 2, 3), 0.01)), PAPER)
    assert placer.place(
        PlacementProblem(processing, 1, 2, dict(enumerate(before))), TimeLimit(60)
    ).cores == list(before)


def test_pools_share_no_core():
    found = requests(chain("a"), chain("b", cpuPolicy="Shared"), chain("c"))
    processing = graph.build([request.chain for request in found.values()], PAPER)
    a, b, c = placer.place(PlacementProblem(processing, 1), TimeLimit(60)).cores
    assert a == c != b


@pytest.mark.parametrize("strategy", ["greedy", "random"])
def test_baselines_are_valid_and_no_better(strategy):
    paths, budget = TOPOLOGY_2
    chains = chains_of(paths, [20, 30, 40], dict.fromkeys(range(1, 10), 0.0042))
    problem = PlacementProblem(graph.build(chains, PAPER), 1, budget)
    found, best = (
        placer.place_by_baseline(problem, strategy, 1, TimeLimit(60)),
        placer.place(problem, TimeLimit(60)),
    )
    assert problem.allows(found.cores)
    assert found.lower_bound <= best.crossing <= found.crossing
