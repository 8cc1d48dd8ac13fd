"""Runs the solver's algorithms in order of cost, until a placement is optimal or time is up.

It partitions the graph and packs the groups. If that misses the lower bound, it tries the integer
program on small problems, then repairs an overloaded packing, and then anneals. Last, it breaks
ties between placements with equal traffic.
"""

import math
from collections.abc import Sequence

from coco.placement import baselines
from coco.placement.problem import Core, PlacementProblem, Score
from coco.placement.solver import bin_packing, integer_program
from coco.placement.solver.annealing import STEPS_A_SECOND, Annealing
from coco.placement.solver.partitioning import Groups, Partitions
from coco.placement.solver.time_limit import Progress, TimeLimit

# In binary variables. The integer program seldom finishes on anything larger.
_MAX_PROGRAM_SIZE = 160
# The annealing steps for each free node, beyond which more steps gain little.
_REPAIR_STEPS, _COOLING_STEPS, _MOVE_REDUCTION_STEPS = 30, 110, 8
# In mean hops. It is lowered when the time limit allows fewer steps than those above.
_START_TEMPERATURE = 0.2
# How much more traffic may cross cores in order to save one core, in mean hops.
_CORE_PRICES = 0.25, 0.5, 1, 2, 4


def meets(crossing: float, bound: float) -> bool:
    """Tells whether the traffic has reached the lower bound, allowing for rounding."""
    return crossing <= bound or math.isclose(crossing, bound, rel_tol=1e-9, abs_tol=1e-5)


class Search:
    def __init__(
        self, problem: PlacementProblem, time_limit: TimeLimit, pinned_crossing: float = 0
    ) -> None:
        """The problem is condensed, and `pinned_crossing` is the MB/s between its pinned nodes."""
        self.best: tuple[Score, list[Core]] | None = None
        self.enough: int | None = None  # the fewest cores of any solution, even over the budget
        self._problem, self._time_limit = problem, time_limit
        self._pinned_crossing = pinned_crossing
        self._steps = int(time_limit.seconds * STEPS_A_SECOND)
        time_limit.report_progress(Progress("partitioning", None, pinned_crossing))
        self._partitions = Partitions(problem, time_limit.portion(0.5))
        self.bound = self._partitions.bound  # infinite when it is proven that nothing fits

    @property
    def _done(self) -> bool:
        proven = meets(self.best[0].crossing, self.bound) if self.best else self.bound == math.inf
        return proven or not self._time_limit.left

    def run(self) -> None:
        """Leaves its results in `best`, `bound` and `enough`."""
        problem = self._problem
        if self.bound == math.inf:
            return
        if len(problem.previous) == len(problem.graph.nodes):
            self._consider([problem.previous[node] for node in range(len(problem.previous))])
        groups = self._pack_best()
        if problem.budget is not None and problem.least_cores > problem.budget:
            self._pack_finer()
            self.bound = math.inf
            return
        most = min(len(problem.graph.nodes), problem.budget or len(problem.graph.nodes))
        if not self._done and integer_program.size(problem, most) <= _MAX_PROGRAM_SIZE:
            self._report("solving exactly")
            program = integer_program.IntegerProgram(problem, most)
            cores, bound = program.least_crossing(self._time_limit.portion(0.5))
            self.bound = max(self.bound, bound)
            self._consider(cores)
        if not self._done:
            self._report("repacking")
            self._repair(groups, problem.budget, self._step_budget(0.15, _REPAIR_STEPS))
        if not self._done:
            self._consider(baselines.greedy(problem))
            self._pack_finer()
            self._anneal(groups)
        if self.best and self._time_limit.left:
            self._break_ties(groups)

    def _consider(self, cores: Sequence[Core] | None) -> None:
        """Keeps the candidate if it is feasible and better than the best so far."""
        problem = self._problem
        if cores is None or not problem.has_no_overload(cores):
            return
        score = problem.score(named := bin_packing.name_cores(problem, cores))
        self.enough = min(score.cores, self.enough or score.cores)
        within = problem.budget is None or score.cores <= problem.budget
        if within and (not self.best or score < self.best[0]):
            self.best = score, named

    def _report(self, stage: str) -> None:
        crossing = self.best[0].crossing + self._pinned_crossing if self.best else None
        bound = self.bound + self._pinned_crossing
        self._time_limit.report_progress(Progress(stage, crossing, bound))

    def _step_budget(self, fraction: float, per_node: int) -> int:
        return min(int(fraction * self._steps), per_node * len(self._problem.free))

    def _pack_best(self) -> Groups:
        """Packs the best partitions, and returns the one that took the fewest cores."""
        tried = []
        for groups in self._partitions.best():
            self._consider(cores := bin_packing.best_fit(self._problem, groups))
            self._report("packing")
            tried.append((self._problem.taken(cores), groups))
            if tried[-1][0] <= self._problem.least_cores or not self._time_limit.left:
                break
        return min(tried, key=lambda pair: pair[0])[1]

    def _pack_finer(self) -> None:
        """Packs partitions with smaller and smaller groups, until one fits the budget."""
        for price in _CORE_PRICES:
            for groups in self._partitions.finer(price * self._problem.graph.mean_hop):
                if not self._time_limit.left:
                    return
                self._consider(bin_packing.best_fit(self._problem, groups))
            self._report("cutting finer")
            if self.best:
                return

    def _repair(self, groups: Groups, budget: int | None, steps: int) -> int:
        """Packs into the budget and tries to remove the overload. Returns the unused steps."""
        start = bin_packing.fit_to_budget(self._problem, groups, budget)
        annealing = Annealing(self._problem, start)
        self._consider(annealing.repair(steps, self._time_limit))
        return steps - annealing.steps_taken

    def _anneal(self, groups: Groups) -> None:
        problem, wanted = self._problem, _COOLING_STEPS * len(self._problem.free)
        runs = max(1, min(2, round(0.5 * self._steps / wanted))) if wanted else 0
        for seed in range(runs):
            steps = self._step_budget(0.5 / runs, _COOLING_STEPS)
            # With few steps, a high temperature would undo a good start and never recover it.
            temperature = _START_TEMPERATURE * min(1, 2 * steps / wanted) ** 0.5
            start = bin_packing.fit_to_budget(problem, groups, problem.budget)
            for cores in Annealing(problem, start, seed).cool(steps, temperature, self._time_limit):
                self._consider(cores)
                self._report("annealing")
                if self._done:
                    return

    def _break_ties(self, groups: Groups) -> None:
        """Looks for fewer cores and fewer moves, at no more traffic between cores."""
        assert self.best
        problem, score = self._problem, self.best[0]
        if score[1:] == (problem.least_cores, 0, 0):
            return
        self._report("breaking ties")
        if (
            meets(score.crossing, self.bound)
            and integer_program.size(problem, score.cores) <= _MAX_PROGRAM_SIZE
        ):
            program = integer_program.IntegerProgram(problem, score.cores)
            self._consider(program.break_ties(score, self._time_limit))
            return
        steps, fewer = self._step_budget(0.1, _REPAIR_STEPS), score.cores - 1
        while steps > 0 and fewer >= problem.least_cores and meets(score.crossing, self.bound):
            steps = self._repair(groups, fewer, steps)
            if self.best[0].cores > fewer:
                break
            fewer = self.best[0].cores - 1
        if self.best[0].moves:
            cores, steps = self.best[1], self._step_budget(0.1, _MOVE_REDUCTION_STEPS)
            self._consider(Annealing(problem, cores).reduce_moves(cores, steps, self._time_limit))
