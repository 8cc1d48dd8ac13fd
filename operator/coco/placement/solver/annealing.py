"""Simulated annealing, for when the best partition does not pack into the budget.

Each step takes two cores, evaluates all splits of their nodes between them, and samples one from
the Boltzmann distribution. Capacity is a soft constraint: a core may be overloaded for a while, at
a penalty that grows for as long as it is.
"""

import random
from collections.abc import Iterator, Sequence

import numpy as np

from coco.placement.problem import Core, PlacementProblem, members
from coco.placement.solver import pair_exchange
from coco.placement.solver.pair_exchange import Floats
from coco.placement.solver.time_limit import TimeLimit

# The steps allowed for each second of the time limit. A search uses about two thirds of them, and a
# modest CPU does 7,000 a second.
STEPS_A_SECOND = 5000
# Subtracting Gumbel noise from the energies and taking the minimum gives a Boltzmann sample.
_GUMBEL_NOISE = np.random.default_rng(0).gumbel(size=1 << 16)
_TOLERANCE = 1e-7
_FINAL_PHASE_START = 0.7
# In the final phase every overload counts this much extra. Otherwise tiny overloads would be passed
# from core to core for ever.
_LEAST_OVERLOAD = 0.05
# The penalty for a whole core of overload, in mean hops, and the factors by which it rises or falls
# each time that the core is visited.
_PENALTY, _RISE, _FALL = 3.0, 1.05, 0.99


class Annealing:
    """A placement that is improved in place. The number of cores stays that of `start`."""

    def __init__(self, problem: PlacementProblem, start: Sequence[Core], seed: int = 0) -> None:
        self._problem, self._rng = problem, random.Random(seed)
        groups = list(members(start).values())
        self._cores = [0] * len(start)
        self._pools: list[list[int]] = [[] for _ in problem.pools]
        for core, group in enumerate(groups):
            self._pools[problem.pool_of[min(group)]].append(core)
            for node in group:
                self._cores[node] = core
        self._free = [sorted(group - problem.pinned) for group in groups]
        self._loads = [problem.graph.load(group) for group in groups]
        self._overloaded = {core for core, load in enumerate(self._loads) if load > problem.limit}
        self._penalties = [_PENALTY] * len(groups)
        self.crossing = problem.score(start).crossing
        self.steps_taken = 0
        self._final_phase = False

    def repair(self, steps: int, time_limit: TimeLimit) -> list[Core] | None:
        """Removes all overload without adding traffic between cores, or returns None."""
        for _ in self._steps(steps, time_limit):
            if not self._overloaded:
                break
            self._step(0.02, may_cross=False)
        return None if self._overloaded else list(self._cores)

    def cool(self, steps: int, temperature: float, time_limit: TimeLimit) -> Iterator[list[Core]]:
        """Anneals from this temperature, and yields each new best placement without overload."""
        least = float("inf")
        for done in self._steps(steps, time_limit):
            # With many cores, some are always overloaded unless the last steps work on those alone.
            self._final_phase = done > _FINAL_PHASE_START
            self._step(temperature * 0.1**done, may_cross=True)
            if not self._overloaded and self.crossing < least - _TOLERANCE:
                least = self.crossing
                yield list(self._cores)

    def reduce_moves(self, names: Sequence[Core], steps: int, time_limit: TimeLimit) -> list[Core]:
        """Moves nodes back to their previous cores, where that adds no traffic or overload."""
        problem, cores = self._problem, self._cores
        number = dict(zip(names, cores, strict=True))
        previous = {node: number[name] for node, name in problem.previous.items() if name in number}
        for _ in self._steps(steps, time_limit):
            if not (moved := [node for node, core in previous.items() if cores[node] != core]):
                break
            node = self._rng.choice(moved)
            pair = cores[node], previous[node]
            clusters, change, current = self._splits(*pair)
            origins = [[previous.get(node) for node in cluster] for cluster in clusters]
            moves = pair_exchange.cost_on_second_core(
                [n.count(pair[0]) - n.count(pair[1]) for n in origins]
            )
            moves[current] -= 0.5
            forbidden = (change[0] > _TOLERANCE) | self._overloads(pair, change).any(0)
            best = int(np.where(forbidden, np.inf, moves).argmin())
            self._apply_split(pair, clusters, change, best)
        name_of = {core: name for name, core in number.items()}
        return [name_of[core] for core in cores]

    def _steps(self, steps: int, time_limit: TimeLimit) -> Iterator[float]:
        """Yields the fraction of the steps that is done.

        A step counts for more when cores hold many nodes, since it takes longer.
        """
        weight = max(1, round(len(self._problem.free) / len(self._loads) / 6))
        for step in range(0, steps, weight):
            if not time_limit.left:
                return
            self.steps_taken += weight
            yield step / steps

    def _pair(self) -> tuple[int, int]:
        """Picks two cores at random, favouring overloaded cores and their neighbours."""
        problem, rng, cores = self._problem, self._rng, self._cores
        node = rng.choice(problem.free)
        if self._overloaded and (self._final_phase or rng.random() < 0.3):
            node = rng.choice(self._free[rng.choice(list(self._overloaded))] or [node])
        first = cores[node]
        if rng.random() < 0.4:
            around = [cores[o] for n in self._free[first] for o in problem.graph.neighbours[n]]
            if others := [core for core in around if core != first]:
                return first, rng.choice(others)
        pool = self._pools[problem.pool_of[node]]
        # The emptiest of several is taken, since a single draw seldom finds spare capacity.
        tries = 1 + len(pool) // 30 if first in self._overloaded else 1
        return first, min(rng.choices(pool, k=tries), key=self._loads.__getitem__)

    def _splits(self, first: int, second: int) -> tuple[list[list[int]], Floats, int]:
        graph, nodes = self._problem.graph, self._free[first] + self._free[second]
        clusters = pair_exchange.make_clusters(graph, nodes, self._cores, self._rng)
        return clusters, *pair_exchange.evaluate_splits(graph, clusters, self._cores, first, second)

    def _overloads(self, pair: tuple[int, int], change: Floats) -> Floats:
        free_space = [[self._problem.limit - self._loads[core]] for core in pair]
        return np.asarray(np.maximum(change[1:] - np.array(free_space), 0))

    def _step(self, temperature: float, may_cross: bool) -> None:
        if (pair := self._pair())[0] == pair[1]:
            return
        clusters, change, _ = self._splits(*pair)
        penalties = self._penalties
        overloads = self._overloads(pair, change)
        if self._final_phase:
            overloads += _LEAST_OVERLOAD * (overloads > 0)
        energy = np.array([penalties[pair[0]], penalties[pair[1]]]) @ overloads
        energy += change[0] * ((1 if may_cross else 1e9) / self._problem.graph.mean_hop)
        at = self._rng.randrange(len(_GUMBEL_NOISE) - len(energy))
        energy -= temperature * _GUMBEL_NOISE[at : at + len(energy)]
        self._apply_split(pair, clusters, change, int(energy.argmin()))
        for core in pair:
            changed = penalties[core] * (_RISE if core in self._overloaded else _FALL)
            penalties[core] = min(max(changed, _PENALTY), 1e4)

    def _apply_split(
        self, pair: tuple[int, int], clusters: list[list[int]], change: Floats, split: int
    ) -> None:
        for number, cluster in enumerate(clusters):
            source, target = self._cores[cluster[0]], pair[split >> number & 1]
            for node in cluster if source != target else ():
                self._cores[node] = target
                self._free[source].remove(node)
                self._free[target].append(node)
        crossing, *loads = change[:, split].tolist()
        self.crossing += crossing
        for core, load in zip(pair, loads, strict=True):
            self._loads[core] += load
            (
                self._overloaded.add
                if self._loads[core] > self._problem.limit
                else self._overloaded.discard
            )(core)
