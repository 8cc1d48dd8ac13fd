"""Applies the result of an admission to a layout that changed while the placer was at work."""

from coco.control.layout import Layout
from coco_elements.protocol.plan import pod_of


def rebase(start: Layout, decided: Layout, now: Layout) -> Layout:
    """Admission made `decided` from `start`. Scaling, rollouts and deletions made `now` from it."""
    if now is start:
        return decided
    # The scaler may have used the numbers that the placer gave its new pods.
    shift, names = now.next_core - start.next_core, {}
    for core in decided.pools.keys() - start.pools.keys():
        number = int(pod_of(core).rpartition("-")[2])
        names[core] = f"{now.prefix}-{number + shift}{core.removeprefix(pod_of(core))}"

    entries = {}
    for name, entry in decided.chains.items():
        before, current = start.chains.get(name), now.chains.get(name)
        if before and before.wanted.chain.uid != entry.wanted.chain.uid:
            before = current = None
        if before and not current:
            continue
        wanted = entry.wanted.renamed(names)
        if before and current and entry.wanted.home == before.wanted.home:
            wanted = current.wanted.model_copy(update={"chain": wanted.chain})
        entries[name] = (current or entry).wanting(wanted)
    return now.with_chains(
        entries,
        pools=now.pools | {names.get(core, core): pool for core, pool in decided.pools.items()},
        model=decided.model,
        next_core=decided.next_core + shift,
        next_port=decided.next_port,
    )
