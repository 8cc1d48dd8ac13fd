"""Decides which version of each chain is to run, and where.

A change that cannot be had is refused with its cause, and the chain's last good version stays.
"""

from collections.abc import Iterator, Mapping
from itertools import cycle, islice
from typing import NamedTuple

from coco.api import errors
from coco.api.resolve import Chain, Pool, Request
from coco.api.sharing import find_conflict
from coco.api.status import Problem
from coco.control.layout import Entry, Layout
from coco.control.settings import Settings
from coco.placement import graph
from coco.placement.model import NoRoom
from coco.placement.placed import Placed, Shares, cores_of, evenly
from coco.placement.placer import place
from coco.placement.task import Core, Task
from coco_elements.plan import EGRESS, INGRESS

Chains = Mapping[str, Chain]


class Decision(NamedTuple):
    layout: Layout
    refused: dict[str, Problem]


def decide(
    layout: Layout, requests: Mapping[str, Request], budget: int | None, settings: Settings
) -> Decision:
    """`requests` come oldest first, which is who wins when not all can."""
    kept = {
        name: layout.chains[name]
        for name, request in requests.items()
        if name in layout.chains and layout.chains[name].wanted.chain.uid == request.uid
    }
    layout, running = layout.with_chains(kept), {n: e.wanted.chain for n, e in kept.items()}
    refused = {name: errors.summary(r.problems) for name, r in requests.items() if r.problems}
    changes = {n: r.chain for n, r in requests.items() if r.chain and r.chain != running.get(n)}
    changes = _without_conflicts(running, changes, refused)
    try:
        return Decision(_adopt(layout, changes, budget, settings), refused)
    except NoRoom as error:
        cause = error
    batches = list(_batches(running, changes))
    for batch in batches:
        running = {name: entry.wanted.chain for name, entry in layout.chains.items()}
        if conflict := find_conflict({**running, **batch}.values()):
            refused |= {name: conflict.problem(name) for name in batch}
            continue
        try:
            if len(batches) == 1:
                raise cause
            layout = _adopt(layout, batch, budget, settings)
        except NoRoom as error:
            refused |= dict.fromkeys(batch, Problem("NoRoom", str(error)))
    return Decision(layout, refused)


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


def _adopt(layout: Layout, changes: Chains, budget: int | None, settings: Settings) -> Layout:
    """Raises NoRoom."""
    chains = {name: entry.wanted.chain for name, entry in layout.chains.items()} | dict(changes)
    steady = {
        name
        for name, entry in layout.chains.items()
        if entry.wanted.chain.footprint == chains[name].footprint and layout.model == settings.model
    }
    homes = {name: entry.wanted.home for name, entry in layout.chains.items()}
    if len(steady) < len(chains):
        try:
            layout, homes = _place(layout, chains, steady, budget, settings)
        except NoRoom:
            # A new cost model that the running chains do not fit must not hold up their edits.
            if layout.model == settings.model or any(
                name not in layout.chains
                or layout.chains[name].wanted.chain.footprint != chain.footprint
                for name, chain in changes.items()
            ):
                raise
    entries, ports = {}, _free_ports(layout, settings.listen_ports)
    next_port = layout.next_port
    for name, chain in chains.items():
        placed = Placed(chain=chain, home=homes[name], shares=homes[name])
        if entry := layout.chains.get(name):
            if name in steady and entry.wanted.home == homes[name]:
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


def _place(
    layout: Layout, chains: Chains, steady: set[str], budget: int | None, settings: Settings
) -> tuple[Layout, dict[str, Shares]]:
    """Chains whose needs are unchanged stay where they are, unless nothing fits otherwise."""
    processing = graph.build(chains.values(), settings.model)
    previous: dict[int, str] = {}
    pinned: set[int] = set()
    for index, node in enumerate(processing.nodes):
        for part in node.parts:
            entry = layout.chains.get(part.chain)
            # A changed chain moves from where it runs, not from a core that may never start.
            running = entry and part.chain not in steady and (entry.previous or entry.live)
            placed = running.placed if running else entry and entry.wanted
            home = placed.home.get(node.step, ()) if placed else ()
            if index in pinned or part.number >= len(home):
                continue
            if layout.pools.get(home[part.number].core) == node.pool:
                previous[index] = home[part.number].core
                if part.chain in steady and len(home) == part.of:
                    pinned.add(index)
    in_use = {core for entry in layout.chains.values() for core in cores_of(entry.wanted.home)}
    # A budget that shrinks evicts nobody.
    budget = None if budget is None else max(budget, len(in_use))
    capacity, seconds = settings.model.capacity, settings.solve_seconds
    try:
        found = place(Task(processing, capacity, budget, previous, frozenset(pinned)), seconds)
    except NoRoom:
        if not pinned:
            raise
        found = place(Task(processing, capacity, budget, previous), seconds)
    layout, names = _name_cores(layout, found.cores, [node.pool for node in processing.nodes])
    cores: dict[str, dict[str, list[str]]] = {name: {} for name in chains}
    for node, core in zip(processing.nodes, names, strict=True):
        for part in node.parts:
            cores[part.chain].setdefault(node.step, []).append(core)
    for name, chain in chains.items():
        # A model that charges nothing for ports leaves them out.
        cores[name].setdefault(INGRESS, cores[name][chain.steps[1].name][:1])
        cores[name].setdefault(EGRESS, cores[name][chain.steps[-2].name][:1])
    homes = {name: {step: evenly(c) for step, c in steps.items()} for name, steps in cores.items()}
    return layout.model_copy(update={"model": settings.model}), homes


def _name_cores(layout: Layout, cores: list[Core], pools: list[Pool]) -> tuple[Layout, list[str]]:
    """Gives the placer's new cores pods that exist and have fallen free, or else new names."""
    spare = [core for core in layout.pools if core not in cores]
    names: dict[Core, str] = {core: core for core in cores if isinstance(core, str)}
    known, number = dict(layout.pools), layout.next_core
    for core, pool in zip(cores, pools, strict=True):
        if core in names:
            continue
        if name := next((name for name in spare if known[name] == pool), None):
            spare.remove(name)
        else:
            name, number = f"{layout.prefix}-{number}", number + 1
        names[core], known[name] = name, pool
    return layout.model_copy(update={"pools": known, "next_core": number}), [
        names[c] for c in cores
    ]
