"""Solves a PuLP model with HiGHS. The status is read from HiGHS, since PuLP's can mislead."""

import math
from typing import Any, NamedTuple

import highspy
import pulp


class SolveResult(NamedTuple):
    solved: bool  # the variables hold a solution
    finished: bool  # the solution is optimal, or it is proven that there is none
    bound: float
    seconds: float


def minimise(program: Any, objective: Any, seconds: float) -> SolveResult:
    program.setObjective(objective)
    # HiGHS fails silently when the number of threads changes within a process.
    solver = pulp.HiGHS(
        msg=False,
        timeLimit=max(seconds, 0.01),
        threads=1,
        gapRel=0,
        mip_feasibility_tolerance=1e-8,
    )
    program.solve(solver)
    model = program.solverModel
    info, status = model.getInfo(), model.getModelStatus()
    infeasible = status == highspy.HighsModelStatus.kInfeasible
    bound = info.mip_dual_bound if math.isfinite(info.mip_dual_bound) else 0
    return SolveResult(
        solved=info.primal_solution_status == highspy.kSolutionStatusFeasible,
        finished=infeasible or status == highspy.HighsModelStatus.kOptimal,
        bound=math.inf if infeasible else bound,
        seconds=model.getRunTime(),
    )
