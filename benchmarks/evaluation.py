"""Repeats the paper's evaluation of placement (section V-C): the placer against two baselines."""

import itertools
import statistics
from typing import NamedTuple

import numpy as np

from benchmarks.support import bar_chart
from benchmarks.support.results import OUT, result, write
from coco.placement import baselines, graph, placer
from coco.placement.cost_model import PAPER, NoRoom
from coco.placement.problem import PlacementProblem
from coco.placement.solver.time_limit import TimeLimit
from testbed.manifests import chain, element, profile, requests

TRIALS = 1000
BASELINES = "greedy", "random"
STRATEGIES = "coco", *BASELINES
BASE, SLOPE = 0.00048, 0.0042  # the paper's classifier
# Standard deviations of the logarithm of a chain's rate. The narrow one shows how much the results
# depend on the tail of the distribution.
SIGMA, NARROW = 1.0, 0.25


class Topology(NamedTuple):
    name: str
    paths: list[list[int]]
    cores: int
    # The paper's ratios of greedy's and random's delayed bytes to CoCo's.
    ratios: tuple[float, float]
    failures: tuple[float, float, float]  # the paper's failure rates, in percent


TOPOLOGIES = (
    Topology("Topology 1", [[1, 2, 5, 6], [3, 4, 5, 6]], 2, (1.64, 2.46), (11.4, 15.5, 21.4)),
    Topology(
        "Topology 2",
        [[1, 2, 3, 4, 5], [1, 2, 3, 4, 6, 7], [8, 9, 2, 3, 4, 5]],
        4,
        (1.21, 1.52),
        (5.8, 6.5, 7.8),
    ),
)


class Exhaustive:
    """Tries every assignment of elements to cores, to scale the rates and check the placer."""

    def __init__(self, topology):
        numbers = sorted({n for path in topology.paths for n in path})
        self.uses = np.array([[n in path for n in numbers] for path in topology.paths], float)
        assignments = [()]
        for _ in numbers:
            opened = (
                (assignment, min(topology.cores, max(assignment, default=-1) + 2))
                for assignment in assignments
            )
            assignments = [
                (*assignment, core) for assignment, count in opened for core in range(count)
            ]
        assignments = np.array(assignments)
        on = assignments[:, None, :] == np.arange(topology.cores)[:, None]
        self._bases, self._slopes = BASE * on.sum(2), SLOPE * on @ self.uses.T
        hops = (itertools.pairwise(path) for path in topology.paths)
        self._cuts = np.array(
            [sum(assignments[:, a - 1] != assignments[:, b - 1] for a, b in h) for h in hops]
        )

    def largest_scale(self, rates):
        """Returns the largest factor on these rates at which some assignment still fits."""
        return ((1 - self._bases) / np.maximum(self._slopes @ rates, 1e-12)).min(1).max()

    def least_crossing(self, rates):
        fits = (self._bases + self._slopes @ rates).max(1) <= 1 + 1e-6
        return float((rates @ self._cuts)[fits].min()) if fits.any() else None


def draw_rates(topology, exhaustive, trials, sigma):
    """Draws log-normal rates, scaled so that as many trials are infeasible as in the paper.

    As in the paper, no trial has an element that is too big for one core.
    """
    draws = np.random.default_rng(2018).lognormal(0, sigma, (3 * trials, len(topology.paths)))
    largest_placeable = np.array([exhaustive.largest_scale(rates) for rates in draws])
    largest_unsplit = (1 - BASE) / (SLOPE * draws @ exhaustive.uses).max(1)
    for scale in np.geomspace(1, 100, 2000):
        kept = np.flatnonzero(largest_unsplit > scale)[:trials]
        if 100 * (largest_placeable[kept] < scale).mean() >= topology.failures[0] - 1e-9:
            return draws[kept] * scale, float(scale)
    raise ValueError("no scale gives that many failures")


def trial(topology, rates, seed):
    """Returns the traffic between cores under each strategy, or None where it failed."""
    chains = (
        chain(f"c{i}", *(element(f"e{n}", "p", shared=True) for n in path), throughput=f"{r:f}MB/s")
        for i, (path, r) in enumerate(zip(topology.paths, rates, strict=True))
    )
    found = requests(profile("p", SLOPE, base=BASE), *chains).values()
    problem = PlacementProblem(
        graph.build([request.chain for request in found], PAPER), 1, topology.cores
    )
    try:
        ours = placer.place(problem, TimeLimit(10)).cores
    except NoRoom:
        ours = None
    placements = ours, baselines.greedy(problem), baselines.at_random(problem, seed)
    return [cores and problem.score(cores).crossing for cores in placements]


def evaluate(topology, trials=TRIALS, sigma=SIGMA):
    exhaustive = Exhaustive(topology)
    rates, median = draw_rates(topology, exhaustive, trials, sigma)
    outcomes = [trial(topology, each, seed) for seed, each in enumerate(rates)]
    wrong = sum(
        (best is None) != (found[0] is None) or abs((best or 0) - (found[0] or 0)) > 1e-4
        for found, best in zip(outcomes, map(exhaustive.least_crossing, rates), strict=True)
    )
    columns = list(zip(*outcomes, strict=True))
    own = [statistics.mean(value for value in column if value is not None) for column in columns]
    common = np.mean([found for found in outcomes if None not in found], 0)
    return {
        "median": median,
        "wrong": wrong,
        "failures": [100 * column.count(None) / trials for column in columns],
        "ratios": [value / own[0] for value in own[1:]],
        "common": [float(value / common[0]) for value in common[1:]],
    }


def _comparison(name, found):
    """Returns the results that the paper has too: ratios of delayed bytes, and failure rates."""
    ratios = [
        result(f"{name}: {strategy}'s delayed bytes over ours", ratio, "ratio")
        for strategy, ratio in zip(BASELINES, found["ratios"], strict=True)
    ]
    failures = [
        result(f"{name}: {strategy} fails", rate, "%")
        for strategy, rate in zip(STRATEGIES, found["failures"], strict=True)
    ]
    return ratios, failures


def _bars(name, strategies, ours, papers):
    return zip((f"{name}, {strategy}" for strategy in strategies), ours, papers, strict=True)


def main():
    results, delayed, failed = [], [], []
    for topology in TOPOLOGIES:
        found, name = evaluate(topology), topology.name
        results.append(result(f"{name}: median rate", found["median"], "MB/s"))
        results.append(result(f"{name}: not the true optimum", found["wrong"], "trials", "== 0"))
        ratios, failures = _comparison(name, found)
        for ratio, paper, common in zip(ratios, topology.ratios, found["common"], strict=True):
            results.append(ratio | {"paper": paper})
            results.append(result(f"{ratio['name']}, where all three succeed", common, "ratio"))
        for failure, paper in zip(failures, topology.failures, strict=True):
            results.append(failure | {"paper": paper})
        delayed += _bars(name, BASELINES, found["ratios"], topology.ratios)
        failed += _bars(name, STRATEGIES, found["failures"], topology.failures)
        ratios, failures = _comparison(f"{name}, sigma {NARROW}", evaluate(topology, sigma=NARROW))
        results += ratios + failures
    write("evaluation", results)
    charts = {"Delayed bytes, as a multiple of CoCo's": delayed, "Trials that fail, in %": failed}
    print(bar_chart.as_text(charts))
    (OUT / "evaluation.svg").write_text(bar_chart.as_svg(charts))


if __name__ == "__main__":
    main()
