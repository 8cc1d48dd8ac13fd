"""The search for one task's placement: cheap ways first, and each only while it can still gain."""

import math
from collections.abc import Sequence

from coco.placement import baselines
from coco.placement.problem import Core, PlacementProblem, Score
from coco.placement.solver import bin_packing, integer_program
from coco.placement.solver.annealing import STEPS_A_SECOND, Annealing
from coco.placement.solver.partitioning import Groups, Partitions
from coco.placement.solver.time_limit import Progress, TimeLimit

# In choices of a core for a node. The paper's programme seldom finishes anything larger.
_PROGRAMME_SIZE = 160
# Steps for each free node, after which more of the same gains little.
_REPAIR_STEPS, _COOLING_STEPS, _SETTLING_STEPS = 30, 110, 8
# Where annealing starts, in mean hops, when it has all those steps.
_HOT = 0.2
# What saving a core may cost in crossing traffic, in mean hops.
_CORE_PRICES = 0.25, 0.5, 1, 2, 4


def meets(crossing: float, bound: float) -> bool:
    return crossing <= bound or math.isclose(crossing, bound, rel_tol=1e-9, abs_tol=1e-5)


class Search:
    def __init__(
        self, problem: PlacementProblem, time_limit: TimeLimit, settled: float = 0
    ) -> None:
        """The task is condensed, and `settled` MB/s cross between its pinned nodes."""
        self.best: tuple[Score, list[Core]] | None = None
        self.enough: int | None = None  # the fewest cores of any plan, within the budget or not
        self._task, self._effort, self._settled = problem, time_limit, settled
        self._steps = int(time_limit.seconds * STEPS_A_SECOND)
        time_limit.tell(Progress("partitioning", None, settled))
        self._partitions = Partitions(problem, time_limit.part(0.5))
        self.bound = self._partitions.bound  # infinite when it is proven that nothing fits

    @property
    def _done(self) -> bool:
        proven = meets(self.best[0].crossing, self.bound) if self.best else self.bound == math.inf
        return proven or not self._effort.left

    def run(self) -> None:
        problem = self._task
        if self.bound == math.inf:
            return
        if len(problem.previous) == len(problem.graph.nodes):
            self._offer([problem.previous[node] for node in range(len(problem.previous))])
        groups = self._pack_best()
        if problem.budget is not None and problem.least_cores > problem.budget:
            self._pack_finer()
            self.bound = math.inf
            return
        most = min(len(problem.graph.nodes), problem.budget or len(problem.graph.nodes))
        if not self._done and integer_program.size(problem, most) <= _PROGRAMME_SIZE:
            self._tell("solving exactly")
            cores, bound = integer_program.IntegerProgram(problem, most).least_crossing(
                self._effort.part(0.5)
            )
            self.bound = max(self.bound, bound)
            self._offer(cores)
        if not self._done:
            self._tell("repacking")
            self._repair(groups, problem.budget, self._share(0.15, _REPAIR_STEPS))
        if not self._done:
            self._offer(baselines.greedy(problem))
            self._pack_finer()
            self._anneal(groups)
        if self.best and self._effort.left:
            self._break_ties(groups)

    def _offer(self, cores: Sequence[Core] | None) -> None:
        problem = self._task
        if cores is None or not problem.is_sound(cores):
            return
        score = problem.score(named := bin_packing.named(problem, cores))
        self.enough = min(score.cores, self.enough or score.cores)
        within = problem.budget is None or score.cores <= problem.budget
        if within and (not self.best or score < self.best[0]):
            self.best = score, named

    def _tell(self, stage: str) -> None:
        crossing = self.best[0].crossing + self._settled if self.best else None
        self._effort.tell(Progress(stage, crossing, self.bound + self._settled))

    def _share(self, fraction: float, for_a_node: int) -> int:
        return min(int(fraction * self._steps), for_a_node * len(self._task.free))

    def _pack_best(self) -> Groups:
        """Returns the partition that took the fewest cores."""
        tried = []
        for groups in self._partitions.best():
            self._offer(cores := bin_packing.best_fit(self._task, groups))
            self._tell("packing")
            tried.append((self._task.taken(cores), groups))
            if tried[-1][0] <= self._task.least_cores or not self._effort.left:
                break
        return min(tried, key=lambda pair: pair[0])[1]

    def _pack_finer(self) -> None:
        for price in _CORE_PRICES:
            for groups in self._partitions.finer(price * self._task.graph.mean_hop):
                if not self._effort.left:
                    return
                self._offer(bin_packing.best_fit(self._task, groups))
            self._tell("cutting finer")
            if self.best:
                return

    def _repair(self, groups: Groups, budget: int | None, steps: int) -> int:
        """Returns the steps that are left."""
        annealing = Annealing(self._task, bin_packing.squeezed(self._task, groups, budget))
        self._offer(annealing.repair(steps, self._effort))
        return steps - annealing.steps_taken

    def _anneal(self, groups: Groups) -> None:
        problem, wanted = self._task, _COOLING_STEPS * len(self._task.free)
        runs = max(1, min(2, round(0.5 * self._steps / wanted))) if wanted else 0
        for seed in range(runs):
            steps = self._share(0.5 / runs, _COOLING_STEPS)
            # With few steps for each node there is no time to melt a good plan and set it again.
            hot = _HOT * min(1, 2 * steps / wanted) ** 0.5
            start = bin_packing.squeezed(problem, groups, problem.budget)
            for cores in Annealing(problem, start, seed).cool(steps, hot, self._effort):
                self._offer(cores)
                self._tell("annealing")
                if self._done:
                    return

    def _break_ties(self, groups: Groups) -> None:
        assert self.best
        problem, score = self._task, self.best[0]
        if score[1:] == (problem.least_cores, 0, 0):
            return
        self._tell("breaking ties")
        if (
            meets(score.crossing, self.bound)
            and integer_program.size(problem, score.cores) <= _PROGRAMME_SIZE
        ):
            self._offer(
                integer_program.IntegerProgram(problem, score.cores).break_ties(score, self._effort)
            )
            return
        steps, fewer = self._share(0.1, _REPAIR_STEPS), score.cores - 1
        while steps > 0 and fewer >= problem.least_cores and meets(score.crossing, self.bound):
            steps = self._repair(groups, fewer, steps)
            if self.best[0].cores > fewer:
                break
            fewer = self.best[0].cores - 1
        if self.best[0].moves:
            cores, steps = self.best[1], self._share(0.1, _SETTLING_STEPS)
            self._offer(Annealing(problem, cores).settle(cores, steps, self._effort))
