"""Simulated annealing, for when the best groups do not pack into the budget.

A step takes two cores and draws among all ways to deal their nodes. Cores may be overloaded on
the way, at a fine that grows for as long as they are.
"""

import random
from collections.abc import Iterator, Sequence

import numpy as np

from coco.placement.problem import Core, PlacementProblem, members
from coco.placement.solver import pair_exchange
from coco.placement.solver.time_limit import TimeLimit

# A search takes about two thirds of these, and a modest CPU does 7,000.
STEPS_A_SECOND = 5000
_NOISE = np.random.default_rng(0).gumbel(size=1 << 16)
_SAME = 1e-7
_ENDGAME = 0.7
# What any overload counts for at the end, or slivers of it would be passed around for ever.
_LEAST_OVERLOAD = 0.05
# The fine for a whole core of overload, in mean hops; and how it changes with each visit.
_FINE, _RISE, _FALL = 3.0, 1.05, 0.99


class Annealing:
    def __init__(self, problem: PlacementProblem, start: Sequence[Core], seed: int = 0) -> None:
        self._task, self._chance = problem, random.Random(seed)
        groups = list(members(start).values())
        self._cores = [0] * len(start)
        self._pools: list[list[int]] = [[] for _ in problem.pools]
        for core, group in enumerate(groups):
            self._pools[problem.pool_of[min(group)]].append(core)
            for node in group:
                self._cores[node] = core
        self._free = [sorted(group - problem.pinned) for group in groups]
        self._loads = [problem.graph.load(group) for group in groups]
        self._over = {core for core, load in enumerate(self._loads) if load > problem.limit}
        self._fines = [_FINE] * len(groups)
        self.crossing = problem.score(start).crossing
        self.steps_taken = 0
        self._urgent = False

    def repair(self, steps: int, time_limit: TimeLimit) -> list[Core] | None:
        """Gets rid of all overload while no more traffic crosses."""
        for _ in self._steps(steps, time_limit):
            if not self._over:
                break
            self._step(0.02, may_cross=False)
        return None if self._over else list(self._cores)

    def cool(self, steps: int, hot: float, time_limit: TimeLimit) -> Iterator[list[Core]]:
        """Yields each placement without overload that is better than the last."""
        least = float("inf")
        for done in self._steps(steps, time_limit):
            # Among many cores some are always overloaded, unless the end is spent on those alone.
            self._urgent = done > _ENDGAME
            self._step(hot * 0.1**done, may_cross=True)
            if not self._over and self.crossing < least - _SAME:
                least = self.crossing
                yield list(self._cores)

    def settle(self, names: Sequence[Core], steps: int, time_limit: TimeLimit) -> list[Core]:
        """Sends nodes back to the cores that they come from, where that costs nothing."""
        problem, cores = self._task, self._cores
        number = dict(zip(names, cores, strict=True))
        home = {node: number[name] for node, name in problem.previous.items() if name in number}
        for _ in self._steps(steps, time_limit):
            if not (away := [node for node, core in home.items() if cores[node] != core]):
                break
            node = self._chance.choice(away)
            pair = cores[node], home[node]
            pieces, change, present = self._ways(*pair)
            leanings = [[home.get(node) for node in piece] for piece in pieces]
            moves = pair_exchange.by_side([n.count(pair[0]) - n.count(pair[1]) for n in leanings])
            moves[present] -= 0.5
            barred = (change[0] > _SAME) | self._overloads(pair, change).any(0)
            self._deal(pair, pieces, change, int(np.where(barred, np.inf, moves).argmin()))
        name_of = {core: name for name, core in number.items()}
        return [name_of[core] for core in cores]

    def _steps(self, steps: int, time_limit: TimeLimit) -> Iterator[float]:
        """Yields the fraction that is done. A step between crowded cores counts for more."""
        weight = max(1, round(len(self._task.free) / len(self._loads) / 6))
        for step in range(0, steps, weight):
            if not time_limit.left:
                return
            self.steps_taken += weight
            yield step / steps

    def _pair(self) -> tuple[int, int]:
        problem, chance, cores = self._task, self._chance, self._cores
        node = chance.choice(problem.free)
        if self._over and (self._urgent or chance.random() < 0.3):
            node = chance.choice(self._free[chance.choice(list(self._over))] or [node])
        first = cores[node]
        if chance.random() < 0.4:
            around = [cores[o] for n in self._free[first] for o in problem.graph.neighbours[n]]
            if others := [core for core in around if core != first]:
                return first, chance.choice(others)
        pool = self._pools[problem.pool_of[node]]
        # Among many cores, the few that have room are otherwise seldom met.
        tries = 1 + len(pool) // 30 if first in self._over else 1
        return first, min(chance.choices(pool, k=tries), key=self._loads.__getitem__)

    def _ways(self, first: int, second: int) -> tuple[list[list[int]], pair_exchange.Floats, int]:
        graph, nodes = self._task.graph, self._free[first] + self._free[second]
        pieces = pair_exchange.pieces_of(graph, nodes, self._cores, self._chance)
        return pieces, *pair_exchange.ways(graph, pieces, self._cores, first, second)

    def _overloads(
        self, pair: tuple[int, int], change: pair_exchange.Floats
    ) -> pair_exchange.Floats:
        rooms = [[self._task.limit - self._loads[core]] for core in pair]
        return np.asarray(np.maximum(change[1:] - np.array(rooms), 0))

    def _step(self, temperature: float, may_cross: bool) -> None:
        if (pair := self._pair())[0] == pair[1]:
            return
        pieces, change, _ = self._ways(*pair)
        fines = self._fines
        overloads = self._overloads(pair, change)
        if self._urgent:
            overloads += _LEAST_OVERLOAD * (overloads > 0)
        energy = np.array([fines[pair[0]], fines[pair[1]]]) @ overloads
        energy += change[0] * ((1 if may_cross else 1e9) / self._task.graph.mean_hop)
        at = self._chance.randrange(len(_NOISE) - len(energy))
        energy -= temperature * _NOISE[at : at + len(energy)]
        self._deal(pair, pieces, change, int(energy.argmin()))
        for core in pair:
            changed = fines[core] * (_RISE if core in self._over else _FALL)
            fines[core] = min(max(changed, _FINE), 1e4)

    def _deal(
        self, pair: tuple[int, int], pieces: list[list[int]], change: pair_exchange.Floats, way: int
    ) -> None:
        for number, piece in enumerate(pieces):
            source, target = self._cores[piece[0]], pair[way >> number & 1]
            for node in piece if source != target else ():
                self._cores[node] = target
                self._free[source].remove(node)
                self._free[target].append(node)
        crossing, *loads = change[:, way].tolist()
        self.crossing += crossing
        for core, load in zip(pair, loads, strict=True):
            self._loads[core] += load
            (self._over.add if self._loads[core] > self._task.limit else self._over.discard)(core)
