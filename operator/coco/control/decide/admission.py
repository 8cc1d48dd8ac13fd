"""Decides which version of each chain is to run, and reserves cores for it.

A change that cannot be admitted is refused with its cause, and the chain's last good version stays.
That also holds when the cause is a bug in the placer: it stalls only the chain that triggers it.
"""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from coco.api.status import Problem
from coco.control.decide import reservations
from coco.control.layout import Layout
from coco.control.settings import Settings
from coco.manifests import validation_errors
from coco.manifests.resolve import Chain, Request
from coco.manifests.shared_elements import find_conflict
from coco.placement.cost_model import NoRoom
from coco.placement.solver.time_limit import Clock, TimeLimit

log = logging.getLogger(__name__)
Chains = Mapping[str, Chain]
NO_ROOM = "NoRoom"
# Once so many new chains have found no room in a pool, only smaller ones are still tried.
_TRIES = 4
_NOT_TRIED = Problem(
    NO_ROOM, "no room was found for an older chain that needs no more (not proven for this one)"
)


class Admission(NamedTuple):
    layout: Layout
    refused: dict[str, Problem]


def without_deleted(layout: Layout, requests: Mapping[str, Request]) -> Layout:
    """A chain that was deleted and created again counts as deleted too."""
    kept = {
        name: layout.chains[name]
        for name, request in requests.items()
        if name in layout.chains and layout.chains[name].wanted.chain.uid == request.uid
    }
    return layout if len(kept) == len(layout.chains) else layout.with_chains(kept)


def admit(
    layout: Layout,
    requests: Mapping[str, Request],
    budget: int | None,
    settings: Settings,
    clock: Clock | None = None,
) -> Admission:
    """The requests come oldest first, and older ones win when not all can be admitted."""
    layout = without_deleted(layout, requests)
    running = {n: layout.chains[n].wanted.chain for n in requests if n in layout.chains}
    changes, conflicts = _without_conflicts(running, _changes(layout, requests))
    start = _Progress(layout, _invalid(requests) | conflicts)
    search = _Bisection(budget, settings, clock)
    done = search.admit(start, list(_batches(running, changes)), settings.solve_seconds)
    return Admission(done.layout, done.refused)


def refuse_changes(layout: Layout, requests: Mapping[str, Request], bug: Exception) -> Admission:
    """For when `admit` itself has raised. Running chains must still be scaled and repaired."""
    refused = dict.fromkeys(_changes(layout, requests), _placement_failed(bug))
    return Admission(layout, _invalid(requests) | refused)


def _invalid(requests: Mapping[str, Request]) -> dict[str, Problem]:
    return {n: validation_errors.summary(r.problems) for n, r in requests.items() if r.problems}


def _changes(layout: Layout, requests: Mapping[str, Request]) -> dict[str, Chain]:
    wanted = {name: entry.wanted.chain for name, entry in layout.chains.items()}
    return {n: r.chain for n, r in requests.items() if r.chain and r.chain != wanted.get(n)}


def _placement_failed(bug: Exception) -> Problem:
    log.error("a chain cannot be placed", exc_info=bug)
    return Problem.from_bug("PlacementFailed", bug)


class _Progress(NamedTuple):
    layout: Layout
    refused: dict[str, Problem]
    too_large: tuple[Chain, ...] = ()  # the new chains for which the placer found no room


@dataclass(frozen=True)
class _Bisection:
    """Admits all changes at once if it can, and otherwise each half of them in turn."""

    budget: int | None
    settings: Settings
    clock: Clock | None

    def admit(self, progress: _Progress, batches: list[Chains], seconds: float) -> _Progress:
        """With no batches, it only places the running chains again under a new cost model."""
        layout, refused, too_large = progress
        hopeless = {n for batch in batches for n, c in batch.items() if _is_hopeless(c, progress)}
        refused = refused | dict.fromkeys(hopeless, _NOT_TRIED)
        batches = [batch for batch in batches if hopeless.isdisjoint(batch)]
        if hopeless and not batches:
            return _Progress(layout, refused, too_large)
        changes = {name: chain for batch in batches for name, chain in batch.items()}
        result = self._try(layout, changes, seconds)
        if isinstance(result, Layout):
            return _Progress(result, refused, too_large)
        if len(batches) > 1:
            progress, middle = _Progress(layout, refused, too_large), len(batches) // 2
            for half in (batches[:middle], batches[middle:]):
                progress = self.admit(progress, half, self.settings.solve_seconds / 5)
            return progress
        new = (name for name in changes if name not in layout.chains)
        too_large += tuple(changes[name] for name in new if result[name].reason == NO_ROOM)
        return _Progress(layout, refused | result, too_large)

    def _try(self, layout: Layout, changes: Chains, seconds: float) -> Layout | dict[str, Problem]:
        """The layout with all these changes, or why each is refused."""
        chains = {name: entry.wanted.chain for name, entry in layout.chains.items()} | dict(changes)
        try:
            if changes and (conflict := find_conflict(chains.values())):
                return {name: conflict.problem(name) for name in changes}
            time_limit = TimeLimit(seconds, self.clock)
            return reservations.reserve(layout, changes, self.budget, self.settings, time_limit)
        except NoRoom as error:
            return dict.fromkeys(changes, Problem(NO_ROOM, str(error)))
        except Exception as bug:
            return dict.fromkeys(changes, _placement_failed(bug))


def _is_hopeless(chain: Chain, progress: _Progress) -> bool:
    """Spares a solve for each of many new chains once the pool is evidently full."""
    alike = [other for other in progress.too_large if other.pool == chain.pool]
    if chain.name in progress.layout.chains or len(alike) < _TRIES:
        return False
    return _cpu_needed(chain) >= min(map(_cpu_needed, alike))


def _cpu_needed(chain: Chain) -> float:
    return sum(step.cost.cores(chain.load) for step in chain.steps)


def _without_conflicts(running: Chains, changes: Chains) -> tuple[Chains, dict[str, Problem]]:
    """Refuses changes until all chains agree about their shared elements.

    New chains are refused before edits, and younger ones before older ones.
    """
    accepted, set_aside, refused = dict(changes), {}, {}
    while conflict := find_conflict({**running, **accepted}.values()):
        involved = [name for name in reversed(accepted) if name in conflict.chains]
        if not involved:
            break
        name = max(involved, key=lambda name: name not in running)
        set_aside[name] = accepted.pop(name)
    # A change may have conflicted only with another that was set aside later.
    for name in (name for name in changes if name in set_aside):
        others = {n: chain for n, chain in {**running, **accepted}.items() if n != name}
        if conflict := find_conflict([*others.values(), set_aside[name]]):
            refused[name] = conflict.problem(name)
        else:
            accepted[name] = set_aside[name]
    return {name: chain for name, chain in changes.items() if name in accepted}, refused


def _batches(running: Chains, changes: Chains) -> Iterator[Chains]:
    """The changes one by one, edits first. Edits that share an element stay in one batch."""
    edits = {name: chain for name, chain in changes.items() if name in running}
    while edits:
        batch: dict[str, Chain] = {}
        more = [next(iter(edits))]
        while more:
            batch |= {name: edits.pop(name) for name in more}
            shared = {step.name for chain in batch.values() for step in chain.steps if step.shared}
            more = [
                n for n, c in edits.items() if any(s.shared and s.name in shared for s in c.steps)
            ]
        yield batch
    yield from ({name: chain} for name, chain in changes.items() if name not in running)
