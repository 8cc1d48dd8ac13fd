"""Large and tight instances, short limits, and what is said when nothing fits."""

import itertools
import json
import random
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.support import instances
from coco.manifests import loader
from coco.placement import graph, placer
from coco.placement.cost_model import PAPER, CostModel, NoRoom
from coco.placement.problem import PlacementProblem
from coco.placement.solver import search
from coco.placement.solver.time_limit import TimeLimit
from tests.support.data import shared
from tests.support.placement import brute_force, chains_of, small_graphs, work_limit

KNOWN = "chains-40", "chains-100", "chains-1000", "chains-5000", "hub-200", "tight-100"


@pytest.mark.parametrize("name", KNOWN)
def test_known_instances(name):
    expected = json.loads(shared("placement/expected.json").read_text())[f"{name}.yaml"]
    found = loader.load([("f", shared(f"placement/{name}.yaml").read_bytes())])
    chains = [request.chain for request in found.requests["default"].values()]
    problem = PlacementProblem(graph.build(chains, PAPER), 1, expected["cores"])
    placement = placer.place(problem, work_limit())
    assert problem.allows(placement.cores)
    assert placement.lower_bound == pytest.approx(expected["lowerBoundMBps"])
    assert placement.optimal == (name != "tight-100")
    assert placement.crossing <= expected["bestKnownMBps"] * (1 if placement.optimal else 1.02)


@pytest.mark.parametrize(
    ("resources", "fill", "model"),
    [
        (instances.fleet(300, 7), 0.9, PAPER),
        (instances.hub(200, 7), 0.85, PAPER),
        (instances.hub(60, 0, both_ends=True), 0.85, PAPER),
        (instances.fleet(300, 7), 0.6, CostModel()),
        (instances.hub(100, 7), 0.7, CostModel()),
    ],
    ids=["chains", "hub", "two hubs", "chains with links", "hub with links"],
)
def test_other_instances_are_proven(resources, fill, model):
    problem = instances.problem(resources, fill, model)
    placement = placer.place(problem, work_limit(60))
    assert problem.allows(placement.cores)
    assert placement.optimal


@settings(max_examples=60)
@given(chains=small_graphs(8, 4), budget=st.integers(1, 4))
def test_without_the_exact_programme_nothing_untrue_is_said(chains, budget):
    problem, best = (
        PlacementProblem(graph.build(chains, PAPER), 1, budget),
        brute_force(chains, PAPER, budget),
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_MAX_PROGRAM_SIZE", 0)
        try:
            found = placer.place(problem, work_limit(1))
        except NoRoom as error:
            found = error
    if isinstance(found, NoRoom):
        assert not (found.proven and best)
        assert brute_force(chains, PAPER, found.enough)
        assert found.least == 1 or not brute_force(chains, PAPER, found.least - 1)
    else:
        assert problem.allows(found.cores)
        assert found.lower_bound <= best[0] <= found.crossing


@pytest.mark.parametrize("looks", [0, 3, 10, 30, 300])
@pytest.mark.parametrize("resources", [instances.fleet(100, 1), instances.hub(60, 0, True)])
def test_whenever_time_ends_the_plan_is_valid_and_the_bound_true(resources, looks):
    problem, ticks = instances.problem(resources, 0.8), itertools.count()
    best = placer.place(problem, work_limit())
    found = placer.place(problem, TimeLimit(10, lambda: 0 if next(ticks) <= looks else 99))
    assert best.optimal
    assert problem.allows(found.cores)
    assert found.lower_bound <= best.crossing <= found.crossing


def test_no_fit_says_whether_that_is_proven_and_what_would_do():
    problem = instances.problem(instances.fleet(200, 3), 1)
    for budget, proven in ((problem.least_cores - 1, True), (problem.least_cores, False)):
        with pytest.raises(NoRoom, match=r"proven\); [0-9]+ cores would do") as caught:
            placer.place(replace(problem, budget=budget), work_limit(0.01))
        assert (caught.value.proven, "not proven" in str(caught.value)) == (proven, not proven)
        enough = replace(problem, budget=caught.value.enough)
        assert enough.allows(placer.place(enough, work_limit(0.01)).cores)


def test_elements_over_half_a_core_prove_their_own_count():
    chains = chains_of([[n] for n in range(40)], [51] * 40, dict.fromkeys(range(40), 0.01))
    with pytest.raises(NoRoom, match=r"at least 40 cores .*\(proven\); 40 cores would do"):
        placer.place(PlacementProblem(graph.build(chains, PAPER), 1, 39), work_limit())


def test_the_order_of_chains_does_not_matter():
    resources = instances.fleet(100, 1)
    plans = []
    for seed in range(2):
        random.Random(seed).shuffle(resources)
        problem = instances.problem(resources, 0.985)
        plans.append((problem.graph, placer.place(problem, work_limit(1))))
    assert plans[0] == plans[1]
    assert not plans[0][1].optimal  # So it took the annealing.
