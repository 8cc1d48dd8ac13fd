"""Translates between the layout and the scaler, for the autoscaler and for `coco simulate`."""

from collections.abc import Collection, Mapping

from coco.api.status import Problem
from coco.control.layout import ChainEntry, Layout
from coco.placement.assignment import Shares, cores_of
from coco.scaling.overload import SpareCores
from coco.scaling.scaler import ScalerInput, ScalerResult
from coco_elements.protocol.plan import pod_of


def scaler_input(
    layout: Layout,
    budget: int | None,
    paused: Collection[str] = (),
    broken: Collection[str] = (),
    shortage: Problem | None = None,
) -> ScalerInput:
    """The scaler sees where chains are wanted, so it does not answer one overload twice.

    With a `shortage` it gets no new core, whatever the budget.
    """
    placed = {name: entry.wanted for name, entry in layout.chains.items()}
    supply, surplus = SpareCores(layout.prefix, layout.next_core), 0
    if budget is not None:
        full = Problem("BudgetExhausted", f"all {budget} cores of the budget are in use")
        supply = supply._replace(spare=budget - len(layout.pools), shortage=full)
    if shortage:
        supply = supply._replace(spare=0, shortage=shortage)
    if budget is not None and len(layout.pools) > budget:
        # A smaller budget evicts nothing. But extra replicas give way to a new reservation.
        running = {core for entry in layout.chains.values() for core in entry.running_cores}
        if any(cores_of(wanted.home) - running for wanted in placed.values()):
            needed = {c for p in placed.values() for c in cores_of(p.home) | cores_of(p.shares)}
            surplus = max(0, len(needed) - budget)
            # Nothing may move to a core that is about to be given back.
            broken = {*broken, *(layout.pools.keys() - needed)}
    return ScalerInput(placed, layout.pools, layout.model, supply, surplus, paused, broken)


def _with_shares(layout: Layout, shares: Mapping[str, Shares]) -> dict[str, ChainEntry]:
    entries = dict(layout.chains)
    for name, new in shares.items():
        wanted = entries[name].wanted.model_copy(update={"shares": new})
        entries[name] = entries[name].wanting(wanted)
    return entries


def apply(layout: Layout, outcome: ScalerResult) -> Layout:
    if not outcome.shares:
        return layout
    new_pods = {pod_of(core) for core in outcome.pools.keys() - layout.pools.keys()}
    next_core = layout.next_core + len(new_pods)
    entries = _with_shares(layout, outcome.shares)
    return layout.with_chains(entries, pools=dict(outcome.pools), next_core=next_core)


def call_off(layout: Layout, failing: Collection[str], failed: Collection[str]) -> Layout:
    """Takes back scaling that waits for a core that has `failed` to start.

    An edit cannot roll out until then, so an edited chain does not wait for a `failing` core.
    """
    shares = {}
    for name, entry in layout.chains.items():
        if (live := entry.live) and live.placed.home == entry.wanted.home:
            awaited = cores_of(entry.wanted.shares) - entry.running_cores
            if awaited.intersection(failed if live.placed.chain == entry.wanted.chain else failing):
                shares[name] = live.placed.shares
    return layout.with_chains(_with_shares(layout, shares)) if shares else layout
