"""The paper's 0-1 program (equation 3), linearised. It is exact, but slow above 20 elements."""

from collections import defaultdict
from itertools import count
from typing import Any

import pulp

from coco.manifests.resolve import Pool
from coco.placement.cost_model import SLACK
from coco.placement.problem import Core, PlacementProblem, Score
from coco.placement.solver import highs
from coco.placement.solver.time_limit import TimeLimit


def _candidates(problem: PlacementProblem, most_cores: int) -> dict[int, list[Core]]:
    """Returns the cores that each node may be put on."""
    nodes = problem.graph.nodes
    cores: dict[Pool, list[Core]] = defaultdict(list)
    for core, pool in {c: nodes[i].pool for i, c in sorted(problem.previous.items())}.items():
        cores[pool].append(core)
    spare = most_cores - len({problem.previous[node] for node in problem.pinned})
    found: dict[int, list[Core]] = {node: [problem.previous[node]] for node in problem.pinned}
    # This breaks symmetry: new cores are alike, so a pool's nth node only tries the first n.
    for node in problem.free:
        of_pool = cores[nodes[node].pool]
        if sum(isinstance(core, int) for core in of_pool) < spare:
            of_pool.append(node)
        found[node] = list(of_pool)
    return found


def size(problem: PlacementProblem, most_cores: int) -> int:
    """Estimates the number of binary variables, one for each node and candidate core."""
    candidates = len(problem.free) + len(set(problem.previous.values()))
    return len(problem.free) * min(most_cores, candidates)


class IntegerProgram:
    """A mixed-integer linear program that assigns each node to one core."""

    def __init__(self, problem: PlacementProblem, most_cores: int) -> None:
        self._problem = problem
        self._numbers = count()
        self._program = program = pulp.LpProblem("placement")
        graph = problem.graph
        self._on: dict[int, dict[Core, Any]] = {}
        loads: dict[Core, list[Any]] = defaultdict(list)
        used: dict[Core, Any] = {}
        for node, cores in _candidates(problem, most_cores).items():
            self._on[node] = {core: self._variable("Binary") for core in cores}
            program += pulp.lpSum(self._on[node].values()) + 0 * self._variable() == 1
            for core, on in self._on[node].items():
                if core not in used:
                    used[core] = self._variable("Binary")
                program += on <= used[core]
                loads[core].append(graph.nodes[node].load * on)
        crossing, port_crossings = [], []
        for edge in graph.edges:
            first, second = self._on[edge.first], self._on[edge.second]
            for core in first | second:
                # This is 1 if exactly one end of the hop is on this core.
                leaves = self._variable()
                program += leaves >= first.get(core, 0) - second.get(core, 0)
                program += leaves >= second.get(core, 0) - first.get(core, 0)
                loads[core].append(edge.link * leaves)
                crossing.append(edge.mbps / 2 * leaves)
                if problem.is_at_port(edge):
                    port_crossings.append(0.5 * leaves)
        for core, terms in loads.items():
            program += pulp.lpSum(terms) <= (problem.capacity + SLACK / 2) * used[core]
        taken = []
        for pool in problem.pools:
            of_pool = (
                core for n, on in self._on.items() if graph.nodes[n].pool == pool for core in on
            )
            pods = program.add_variable(f"v{next(self._numbers)}", 0, most_cores, "Integer")
            program += pulp.lpSum(used[core] for core in dict.fromkeys(of_pool)) <= pool.cpus * pods
            taken.append(pool.cpus * pods)
        program += pulp.lpSum(taken) <= most_cores
        self._crossing = pulp.lpSum(crossing) + 0 * self._variable()
        stays = pulp.lpSum(self._on[node][core] for node, core in problem.previous.items())
        ranked = (len(problem.previous) + 1) * pulp.lpSum(taken) - stays
        self._tie_breaker = (len(graph.edges) + 1) * ranked + pulp.lpSum(port_crossings)

    def least_crossing(self, time_limit: TimeLimit) -> tuple[list[Core] | None, float]:
        """Returns the best placement that was found in time, if any, and a lower bound."""
        outcome = time_limit.minimise(self._program, self._crossing)
        return self._solution(outcome), outcome.bound

    def break_ties(self, best: Score, time_limit: TimeLimit) -> list[Core] | None:
        """Minimises the other fields of the score, without adding traffic between cores."""
        self._program += self._crossing <= best.crossing + 1e-6
        outcome = time_limit.minimise(self._program, self._tie_breaker)
        # An unfinished result depends on the machine's speed, so it is not used.
        return self._solution(outcome) if outcome.finished else None

    def _variable(self, kind: str = "Continuous") -> Any:
        return self._program.add_variable(f"v{next(self._numbers)}", 0, 1, kind)

    def _solution(self, outcome: highs.SolveResult) -> list[Core] | None:
        if not outcome.solved:
            return None
        cores = [
            next(core for core, on in self._on[node].items() if on.value() > 0.5)
            for node in range(len(self._on))
        ]
        return cores if self._problem.allows(cores) else None
