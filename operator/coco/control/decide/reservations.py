"""Puts a namespace's chains to the placer, and gives the cores that it opens their names."""

from collections.abc import Collection, Mapping

from coco.control.layout import Layout, cores_in
from coco.manifests.resolve import Chain
from coco.placement import affinity, graph
from coco.placement.assignment import Shares, cores_of, even_shares
from coco.placement.cost_model import CostModel
from coco.placement.incremental import place_incrementally
from coco.placement.problem import Core, PlacementProblem
from coco.placement.solver.time_limit import TimeLimit
from coco_elements.protocol.plan import EGRESS, INGRESS, pod_of


def find(
    layout: Layout,
    chains: Mapping[str, Chain],
    steady: Collection[str],
    budget: int | None,
    model: CostModel,
    time_limit: TimeLimit,
) -> tuple[Layout, dict[str, Shares]]:
    """The layout with the cores that are needed, and each chain's home. Raises NoRoom.

    `steady` chains need what they needed before.
    """
    processing = graph.build(chains.values(), model)
    in_use = {pod_of(c) for entry in layout.chains.values() for c in cores_of(entry.wanted.home)}
    if budget is not None:  # A budget that shrinks evicts nobody.
        budget = max(budget, sum(layout.pools[pod].cpus for pod in in_use))
    problem = PlacementProblem(
        processing, model.capacity, budget, *_whereabouts(layout, processing, steady)
    )
    layout, names = _name_cores(layout, problem, place_incrementally(problem, time_limit).cores)
    cores: dict[str, dict[str, list[str]]] = {name: {} for name in chains}
    for node, core in zip(processing.nodes, names, strict=True):
        for part in node.slices:
            cores[part.chain].setdefault(node.step, []).append(core)
    for name, chain in chains.items():
        # A model that charges nothing for ports leaves them out.
        cores[name].setdefault(INGRESS, cores[name][chain.steps[1].name][:1])
        cores[name].setdefault(EGRESS, cores[name][chain.steps[-2].name][:1])
    homes = {
        name: {step: even_shares(c) for step, c in steps.items()} for name, steps in cores.items()
    }
    return layout.model_copy(update={"model": model}), homes


def _whereabouts(
    layout: Layout, processing: graph.Graph, steady: Collection[str]
) -> tuple[dict[int, str], frozenset[int]]:
    """Where each node is now, and which are to stay there."""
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
    """A new core gets a CPU that is free, best in its busiest peer's pod, or else a new pod."""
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
