"""Finds chains that disagree about a shared element."""

from collections.abc import Iterable
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import NamedTuple

from coco.api.status import Problem
from coco.manifests.resolve import Chain, Step


class Conflict(NamedTuple):
    """Chains that cannot all run, and what they disagree about."""

    chains: frozenset[str]
    subject: str

    def problem(self, chain: str) -> Problem:
        others = " and ".join(sorted(self.chains - {chain}))
        message = f"disagrees with chain {others} about {self.subject}"
        return Problem("SharedElementConflict", message)


def _difference(chain: Chain, step: Step, other_chain: Chain, other: Step) -> str | None:
    if chain.pool.key != other_chain.pool.key:
        return "pool (cpuPolicy, cpusPerCore, image, nodeSelector, tolerations and interfaces)"
    if step.profile != other.profile:
        return "profile"
    return "config" if step.work != other.work else None


def find_conflict(chains: Iterable[Chain]) -> Conflict | None:
    """Finds chains that define a shared element differently, or order shared ones in a cycle."""
    first_use: dict[str, tuple[Chain, Step]] = {}
    order: TopologicalSorter[str] = TopologicalSorter()
    ordered_by: dict[tuple[str, str], str] = {}
    for chain in chains:
        shared = [step for step in chain.steps if step.shared]
        for step in shared:
            other_chain, other = first_use.setdefault(step.name, (chain, step))
            if what := _difference(chain, step, other_chain, other):
                names = frozenset({chain.name, other_chain.name})
                return Conflict(names, f"the {what} of the shared element {step.name}")
        for before, after in pairwise(step.name for step in shared):
            order.add(after, before)
            ordered_by.setdefault((before, after), chain.name)
    try:
        order.prepare()
    except CycleError as error:
        cycle = error.args[1]
        names = frozenset(ordered_by[pair] for pair in pairwise(cycle))
        return Conflict(names, f"the order of the shared elements {', '.join(sorted(cycle[1:]))}")
    return None
