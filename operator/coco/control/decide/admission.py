"""Decides which version of each chain is to run, and where.

A change that cannot be had is refused with its cause, and the chain's last good version stays.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import cycle, islice
from typing import NamedTuple

from coco.api.status import Problem
from coco.control.decide import reservations
from coco.control.layout import Entry, Layout
from coco.control.settings import Settings
from coco.manifests import validation_errors
from coco.manifests.resolve import Chain, Pool, Request
from coco.manifests.shared_elements import find_conflict
from coco.placement.assignment import Assignment
from coco.placement.cost_model import NoRoom
from coco.placement.solver.time_limit import Clock, TimeLimit

Chains = Mapping[str, Chain]
# When so many new chains have not fitted a pool, only smaller ones are still tried.
_TRIES = 4


class Decision(NamedTuple):
    layout: Layout
    refused: dict[str, Problem]


def without_deleted(layout: Layout, requests: Mapping[str, Request]) -> Layout:
    kept = {
        name: layout.chains[name]
        for name, request in requests.items()
        if name in layout.chains and layout.chains[name].wanted.chain.uid == request.uid
    }
    return layout if len(kept) == len(layout.chains) else layout.with_chains(kept)


def decide(
    layout: Layout,
    requests: Mapping[str, Request],
    budget: int | None,
    settings: Settings,
    clock: Clock | None = None,
) -> Decision:
    """`requests` come oldest first, which is who wins when not all can."""
    layout = without_deleted(layout, requests)
    running = {n: layout.chains[n].wanted.chain for n in requests if n in layout.chains}
    refused = {
        name: validation_errors.summary(r.problems) for name, r in requests.items() if r.problems
    }
    changes = {n: r.chain for n, r in requests.items() if r.chain and r.chain != running.get(n)}
    changes = _without_conflicts(running, changes, refused)
    adoption = _Adoption(layout, budget, settings, clock)
    adoption.take(list(_batches(running, changes)), settings.solve_seconds)
    return Decision(adoption.layout, refused | adoption.refused)


class _Adoption:
    """Takes all changes at once if they fit, and else half by half."""

    def __init__(
        self, layout: Layout, budget: int | None, settings: Settings, clock: Clock | None
    ) -> None:
        self.layout = layout
        self.refused: dict[str, Problem] = {}
        self._budget, self._settings, self._clock = budget, settings, clock
        self._misfits: dict[Pool, list[float]] = defaultdict(list)  # the needs of new chains

    def take(self, batches: list[Chains], seconds: float) -> None:
        if batches and not (batches := [batch for batch in batches if not self._hopeless(batch)]):
            return
        changes = {name: chain for batch in batches for name, chain in batch.items()}
        running = {name: entry.wanted.chain for name, entry in self.layout.chains.items()}
        if changes and (conflict := find_conflict((running | changes).values())):
            problems = {name: conflict.problem(name) for name in changes}
        else:
            try:
                time_limit = TimeLimit(seconds, self._clock)
                self.layout = _adopt(self.layout, changes, self._budget, self._settings, time_limit)
                return
            except NoRoom as error:
                problems = dict.fromkeys(changes, Problem("NoRoom", str(error)))
        if len(batches) > 1:
            for half in (batches[: len(batches) // 2], batches[len(batches) // 2 :]):
                self.take(half, self._settings.solve_seconds / 5)
            return
        self.refused |= problems
        for name, chain in changes.items():
            if name not in running and problems[name].reason == "NoRoom":
                self._misfits[chain.pool].append(_need(chain))

    def _hopeless(self, batch: Chains) -> bool:
        name, chain = next(iter(batch.items()))
        misfits = self._misfits[chain.pool]
        if name in self.layout.chains or len(misfits) < _TRIES or _need(chain) < min(misfits):
            return False
        text = "no room was found for an older chain that needs no more (not proven for this one)"
        self.refused[name] = Problem("NoRoom", text)
        return True


def _need(chain: Chain) -> float:
    return sum(step.cost.cores(chain.load) for step in chain.steps)


def _without_conflicts(
    running: Chains, changes: Chains, refused: dict[str, Problem]
) -> dict[str, Chain]:
    """Takes changes back until the chains agree: new chains before edits, the youngest first."""
    accepted, losers = dict(changes), {}
    while conflict := find_conflict({**running, **accepted}.values()):
        suspects = [name for name in reversed(accepted) if name in conflict.chains]
        if not suspects:
            break
        loser = max(suspects, key=lambda name: name not in running)
        losers[loser] = accepted.pop(loser)
    # A loser may have lost only to a change that was itself taken back.
    for name in (name for name in changes if name in losers):
        others = {n: chain for n, chain in {**running, **accepted}.items() if n != name}
        if conflict := find_conflict([*others.values(), losers[name]]):
            refused[name] = conflict.problem(name)
        else:
            accepted[name] = losers[name]
    return {name: chain for name, chain in changes.items() if name in accepted}


def _batches(running: Chains, changes: Chains) -> Iterator[Chains]:
    """The changes one by one, edits first. Edits that share elements may only work together."""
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


def _adopt(
    layout: Layout, changes: Chains, budget: int | None, settings: Settings, time_limit: TimeLimit
) -> Layout:
    """Raises NoRoom."""
    chains = {name: entry.wanted.chain for name, entry in layout.chains.items()} | dict(changes)
    steady = {
        name
        for name, entry in layout.chains.items()
        if layout.model == settings.model
        and (
            name not in changes
            or entry.wanted.chain.placement_inputs == changes[name].placement_inputs
        )
    }
    home = {name: entry.wanted.home for name, entry in layout.chains.items()}
    if len(steady) < len(chains):
        try:
            layout, home = reservations.find(
                layout, chains, steady, budget, settings.model, time_limit
            )
        except NoRoom:
            # A new cost model that the running chains do not fit must not hold up their edits.
            if layout.model == settings.model or any(
                name not in layout.chains
                or layout.chains[name].wanted.chain.placement_inputs != chain.placement_inputs
                for name, chain in changes.items()
            ):
                raise
    entries, ports = {}, _free_ports(layout, settings.listen_ports)
    next_port = layout.next_port
    for name, chain in chains.items():
        placed = Assignment(chain=chain, home=home[name], shares=home[name])
        if entry := layout.chains.get(name):
            if name in steady and entry.wanted.home == home[name]:
                placed = placed.model_copy(update={"shares": entry.wanted.shares})
            entries[name] = entry.model_copy(update={"wanted": placed})
        elif (port := next(ports, None)) is None:
            raise NoRoom(f"a namespace can have {len(settings.listen_ports)} chains")
        else:
            entries[name], next_port = Entry(wanted=placed, listen_port=port), port + 1
    return layout.with_chains(entries, next_port=next_port)


def _free_ports(layout: Layout, ports: range) -> Iterator[int]:
    taken = {entry.listen_port for entry in layout.chains.values()}
    start = sum(port < layout.next_port for port in ports)
    return (p for p in islice(cycle(ports), start, start + len(ports)) if p not in taken)
