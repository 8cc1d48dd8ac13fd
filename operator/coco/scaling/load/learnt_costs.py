"""Learns what an element really costs, for when its profile is wrong.

A core with time to spare works in small batches, which makes every packet look dearer than it is
under load. So any core can show that an element costs less, but only a saturated one that it costs
more.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from coco.api.profile import Cost
from coco.api.units import Load
from coco.manifests.resolve import Chain
from coco.scaling.load.readings import CoreRates, Reading

# Readings wander by about this much, which is no cause to leave a profile.
_MARGIN = 1.25


class Use(NamedTuple):
    """An element's or a port's, on one core."""

    cost: Cost
    load: Load
    cpu: float
    chains: tuple[str, ...]


def uses(core: CoreRates, chains: Mapping[str, Chain]) -> dict[str, Use]:
    """By title, of those that have served packets."""
    found: dict[str, Use] = {}
    for name, rates in core.chains.items():
        for step in chains[name].steps if name in chains else ():
            if (stage := rates.stages.get(step.name)) and stage.served.mpps > 0:
                instance = chains[name].instance_name(step)
                cost, load, cpu, users = found.get(instance, Use(step.cost, Load(), 0, ()))
                found[instance] = Use(
                    cost, load.plus(stage.served), cpu + stage.cpu, (*users, name)
                )
    return found


def _with_overhead(core: CoreRates, chains: Mapping[str, Chain], links: float) -> dict[str, Use]:
    """CPU time that neither a stage nor a link explains is shared out."""
    found = uses(core, chains)
    overhead = max(1, (core.cpu - links) / max(sum(use.cpu for use in found.values()), 1e-9))
    return {instance: use._replace(cpu=use.cpu * overhead) for instance, use in found.items()}


def _costs(core: CoreRates, chains: Mapping[str, Chain], links: float) -> dict[str, float]:
    """Cores per Mpps. A trickle of packets has small batches even on a saturated core."""
    found = _with_overhead(core, chains, links).items()
    return {instance: use.cpu / use.load.mpps for instance, use in found if use.cpu > 0.01}


def corrections(
    learnt: Mapping[str, float],
    readings: Mapping[str, Reading],
    chains: Mapping[str, Chain],
    links: Mapping[str, float],
    trust_profiles: bool,
) -> dict[str, float]:
    """Cores per Mpps, of those that do not cost what their profile says."""
    replicas: dict[str, list[Use]] = defaultdict(list)
    for core, reading in readings.items():
        for instance, use in _with_overhead(reading.steady, chains, links.get(core, 0)).items():
            replicas[instance].append(use)
    found = dict(learnt)
    for instance, parts in replicas.items():
        mpps = sum(use.load.mpps for use in parts)
        profile = sum(use.cost.cores(use.load) for use in parts) / mpps
        seen = profile if trust_profiles else _MARGIN * sum(use.cpu for use in parts) / mpps
        found[instance] = max(min(profile, seen), learnt.get(instance, 0))
        if found[instance] == profile:
            del found[instance]
    return found


def learn(
    known: Mapping[str, float],
    readings: Mapping[str, Reading],
    chains: Mapping[str, Chain],
    links: Mapping[str, float],
) -> dict[str, float]:
    """Costs rise under pressure, and fall whenever less is seen.

    `links` has what the model charges each core for its links.
    """
    instances = {chain.instance_name(step) for chain in chains.values() for step in chain.steps}
    learnt = {instance: cost for instance, cost in known.items() if instance in instances}
    for core, reading in readings.items() if learnt else ():
        for instance, cost in _costs(reading.steady, chains, links.get(core, 0)).items():
            if instance in learnt:
                learnt[instance] = min(learnt[instance], cost)
    for core, reading in readings.items():
        if reading.congested:
            # One slow moment is the machine's doing, and no cost of an element.
            steady, latest = (_costs(rates, chains, links.get(core, 0)) for rates in reading[:2])
            learnt |= {
                instance: min(cost, steady.get(instance, cost)) for instance, cost in latest.items()
            }
    return learnt
