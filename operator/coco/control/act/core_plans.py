"""Turns the layout into one plan for each core."""

import math
from collections import defaultdict
from collections.abc import Mapping

from coco.control.layout import Layout
from coco.placement.assignment import Assignment
from coco.scaling.cpu_limits import Limits
from coco_elements.protocol.plan import BUCKETS, ChainPlan, CorePlan, Cpu, Peer


def _fractions(placed: Assignment, step: str) -> dict[str, float]:
    """How much of a step's traffic each core has."""
    found: dict[str, float] = defaultdict(float)
    for share in placed.shares[step]:
        found[share.core] += share.buckets / BUCKETS
    return found


def cpu_settings(placed: Assignment, limits: Limits) -> dict[tuple[str, str], Cpu]:
    """By step and core. Each reserves what its profile says the declared throughput costs."""
    found = {}
    for step in placed.chain.steps:
        for core, fraction in _fractions(placed, step.name).items():
            cores = step.cost.cores(placed.chain.load.times(fraction))
            reserved = max(1, math.ceil(round(cores * 1000, 6))) / 1000
            limit = max(reserved, limits.get((placed.chain.name, step.name, core), 0))
            found[step.name, core] = Cpu(reserved=reserved, limit=limit)
    return found


def plans_for(layout: Layout, addresses: Mapping[str, Peer], limits: Limits) -> dict[str, CorePlan]:
    chains: dict[str, list[ChainPlan]] = {core: [] for core in layout.pools}
    peers: dict[str, set[str]] = defaultdict(set)
    for name, entry in sorted(layout.chains.items()):
        if not entry.live:
            continue
        cpu = cpu_settings(entry.previous.placed, limits) if entry.previous else {}
        cpu |= cpu_settings(entry.live.placed, limits)
        for core in (cores := entry.running_cores):
            peers[core] |= cores - {core}
            plan = ChainPlan(
                name=name,
                route=entry.live.route,
                previous=entry.previous.route if entry.previous else None,
                cpu={step: claim for (step, owner), claim in cpu.items() if owner == core},
                coalesce_microseconds=entry.live.placed.chain.coalesce_microseconds,
            )
            chains[core].append(plan)
    return {
        core: CorePlan(
            core=core,
            chains=tuple(plans),
            peers={peer: addresses[peer] for peer in sorted(peers[core]) if peer in addresses},
        )
        for core, plans in chains.items()
    }
