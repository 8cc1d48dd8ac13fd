"""Reserves cores and UDP ports for changed chains, by putting the namespace to the placer."""

from collections.abc import Collection, Iterator, Mapping
from itertools import cycle, islice

from coco.control.decide.rollout import route_for
from coco.control.layout import ChainEntry, Layout, cores_in
from coco.control.settings import Settings
from coco.manifests.resolve import Chain
from coco.placement import affinity, graph, local_links
from coco.placement.assignment import Assignment, Shares, cores_of, even_shares
from coco.placement.cost_model import CostModel, NoRoom
from coco.placement.incremental import place_incrementally
from coco.placement.problem import Core, PlacementProblem
from coco.placement.solver.time_limit import TimeLimit
from coco_elements.protocol.plan import EGRESS, INGRESS, pod_of


def reserve(
    layout: Layout,
    changes: Mapping[str, Chain],
    budget: int | None,
    settings: Settings,
    time_limit: TimeLimit,
) -> Layout:
    """The layout in which these versions of the chains are wanted. Raises NoRoom."""
    before = {name: entry.wanted for name, entry in layout.chains.items()}
    chains = {name: wanted.chain for name, wanted in before.items()} | dict(changes)
    resized = {
        name
        for name, chain in changes.items()
        if name not in before or before[name].chain.placement_inputs != chain.placement_inputs
    }
    steady = chains.keys() - resized if layout.model == settings.model else set()
    reserved = {name: wanted.home for name, wanted in before.items()}
    if len(steady) < len(chains):
        try:
            layout, reserved = _place(layout, chains, steady, budget, settings.model, time_limit)
        except NoRoom:
            # A new cost model that the running chains do not fit must not hold up their edits.
            if resized:
                raise
    entries, ports = {}, _free_ports(layout, settings.listen_ports)
    next_port = layout.next_port
    for name, chain in chains.items():
        # What the scaler has done to a chain stays for as long as its reservation does.
        stays = name in steady and before[name].home == reserved[name]
        shares = before[name].shares if stays else reserved[name]
        wanted = Assignment(chain=chain, home=reserved[name], shares=shares)
        if name in before:
            entries[name] = layout.chains[name].wanting(wanted)
        elif (port := next(ports, None)) is None:
            raise NoRoom(f"a namespace can have {len(settings.listen_ports)} chains")
        else:
            entries[name], next_port = ChainEntry(wanted=wanted, listen_port=port), port + 1
    for name in changes:
        # A dry run. An error here refuses one chain; in the rollout it would stop every pass.
        route_for(entries[name].wanted, entries[name].listen_port, layout.next_epoch)
    return layout.with_chains(entries, next_port=next_port)


def _free_ports(layout: Layout, ports: range) -> Iterator[int]:
    """Starts after the port that was last handed out, so that none is reused soon."""
    taken = {entry.listen_port for entry in layout.chains.values()}
    start = sum(port < layout.next_port for port in ports)
    return (p for p in islice(cycle(ports), start, start + len(ports)) if p not in taken)


def _place(
    layout: Layout,
    chains: Mapping[str, Chain],
    steady: Collection[str],
    budget: int | None,
    model: CostModel,
    time_limit: TimeLimit,
) -> tuple[Layout, dict[str, Shares]]:
    """The layout with the cores that are needed, and where each chain's reservation is.

    The `steady` chains need as much CPU as before, and are moved only for a good reason.
    """
    processing = graph.build(chains.values(), model)
    in_use = {pod_of(c) for entry in layout.chains.values() for c in cores_of(entry.wanted.home)}
    if budget is not None:  # A smaller budget never evicts a running chain.
        budget = max(budget, sum(layout.pools[pod].cpus for pod in in_use))
    problem = PlacementProblem(
        processing, model.capacity, budget, *_current_cores(layout, processing, steady)
    )
    found = local_links.place(
        problem,
        lambda attempt: place_incrementally(attempt, time_limit),
        lambda found: [pod_of(core) for core in _name_cores(layout, problem, found.cores)[1]],
    )
    layout, names = _name_cores(layout, problem, found.cores)
    cores: dict[str, dict[str, list[str]]] = {name: {} for name in chains}
    for node, core in zip(processing.nodes, names, strict=True):
        for part in node.slices:
            cores[part.chain].setdefault(node.step, []).append(core)
    for name, chain in chains.items():
        # A model that charges nothing for ports leaves them out.
        cores[name].setdefault(INGRESS, cores[name][chain.steps[1].name][:1])
        cores[name].setdefault(EGRESS, cores[name][chain.steps[-2].name][:1])
    reserved = {
        name: {step: even_shares(c) for step, c in steps.items()} for name, steps in cores.items()
    }
    return layout.model_copy(update={"model": model}), reserved


def _current_cores(
    layout: Layout, processing: graph.Graph, steady: Collection[str]
) -> tuple[dict[int, str], frozenset[int]]:
    """The core that each node of the graph is on now, and the nodes that are to stay there."""
    previous: dict[int, str] = {}
    pinned: set[int] = set()
    for index, node in enumerate(processing.nodes):
        for part in node.slices:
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
    return previous, frozenset(pinned)


def _name_cores(
    layout: Layout, problem: PlacementProblem, cores: list[Core]
) -> tuple[Layout, list[str]]:
    """Gives names to the cores that the placer has opened.

    Each takes a free CPU of an existing pod, preferably the pod that it exchanges the most traffic
    with. If there is none, it gets a new pod.
    """
    names: dict[Core, str] = {core: core for core in cores if isinstance(core, str)}
    spare = [core for core in layout.pools if core not in names]
    known, number = dict(layout.pools), layout.next_core
    pools = {core: node.pool for core, node in zip(cores, problem.graph.nodes, strict=True)}
    traffic = affinity.between_cores(problem, cores)
    for core in (
        core for pod in affinity.pods(problem, cores) for core in pod if core not in names
    ):
        if not (free := [name for name in spare if known[name] == pools[core]]):
            free, number = cores_in(f"{layout.prefix}-{number}", pools[core]), number + 1
            known |= dict.fromkeys(free, pools[core])
            spare += free
        near = [
            (pod_of(names[peer]), mbps) for peer, mbps in traffic[core].items() if peer in names
        ]
        # A pod that is in use comes before one that could be given back.
        used = {pod_of(name) for name in names.values()} if pools[core].cpus > 1 else set()
        names[core] = max(
            free, key=lambda c: (sum(m for pod, m in near if pod == pod_of(c)), pod_of(c) in used)
        )
        spare.remove(names[core])
    changes = {"pools": known, "next_core": number}
    return layout.model_copy(update=changes), [names[core] for core in cores]
