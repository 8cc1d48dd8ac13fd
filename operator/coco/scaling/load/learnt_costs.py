"""Learns what an element really costs, in case its profile is wrong.

A core with time to spare works in small batches, so each packet seems to cost more than it does
under load. Any core can therefore show that an element costs less than its profile says, but only a
saturated core can show that it costs more.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from coco.api.profile import Cost
from coco.api.units import Load
from coco.manifests.resolve import Chain
from coco.scaling.load.readings import CoreRates, Reading

# Readings vary by about this factor, so a smaller difference does not overrule a profile.
_MARGIN = 1.25


class Usage(NamedTuple):
    """The traffic and CPU of one element or port on one core."""

    cost: Cost
    load: Load
    cpu: float
    chains: tuple[str, ...]
    batches: float = 0  # a second


def usage_by_instance(core: CoreRates, chains: Mapping[str, Chain]) -> dict[str, Usage]:
    """Returns the usage of each instance that has served packets on this core."""
    found: dict[str, Usage] = {}
    for name, rates in core.chains.items():
        for step in chains[name].steps if name in chains else ():
            if (stage := rates.stages.get(step.name)) and stage.served.mpps > 0:
                instance = chains[name].instance_name(step)
                cost, load, cpu, users, batches = found.get(
                    instance, Usage(step.cost, Load(), 0, ())
                )
                found[instance] = Usage(
                    cost,
                    load.plus(stage.served),
                    cpu + stage.cpu,
                    (*users, name),
                    batches + stage.batches,
                )
    return found


def _with_overhead(core: CoreRates, chains: Mapping[str, Chain], links: float) -> dict[str, Usage]:
    """Returns the usage, with the CPU time outside stages and links divided among the stages."""
    found = usage_by_instance(core, chains)
    overhead = max(1, (core.cpu - links) / max(sum(usage.cpu for usage in found.values()), 1e-9))
    return {instance: usage._replace(cpu=usage.cpu * overhead) for instance, usage in found.items()}


def _costs(core: CoreRates, chains: Mapping[str, Chain], links: float) -> dict[str, float]:
    """Returns cores per Mpps.

    Nearly idle stages are left out, since their batches are small even on a saturated core.
    """
    found = _with_overhead(core, chains, links).items()
    return {instance: usage.cpu / usage.load.mpps for instance, usage in found if usage.cpu > 0.01}


def corrections(
    learnt: Mapping[str, float],
    readings: Mapping[str, Reading],
    chains: Mapping[str, Chain],
    links: Mapping[str, float],
    trust_profiles: bool,
) -> dict[str, float]:
    """Returns the cores per Mpps of the instances that do not cost what their profile says."""
    replicas: dict[str, list[Usage]] = defaultdict(list)
    for core, reading in readings.items():
        for instance, usage in _with_overhead(reading.steady, chains, links.get(core, 0)).items():
            replicas[instance].append(usage)
    found = dict(learnt)
    for instance, usages in replicas.items():
        mpps = sum(usage.load.mpps for usage in usages)
        profile = sum(usage.cost.cores(usage.load) for usage in usages) / mpps
        seen = profile if trust_profiles else _MARGIN * sum(usage.cpu for usage in usages) / mpps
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
    """Updates the learnt costs, in cores per Mpps.

    A cost is learnt on a congested core, and is lowered whenever a lower one is observed. `links`
    has the CPU that the model charges each core for its links.
    """
    instances = {chain.instance_name(step) for chain in chains.values() for step in chain.steps}
    learnt = {instance: cost for instance, cost in known.items() if instance in instances}
    for core, reading in readings.items() if learnt else ():
        for instance, cost in _costs(reading.steady, chains, links.get(core, 0)).items():
            if instance in learnt:
                learnt[instance] = min(learnt[instance], cost)
    for core, reading in readings.items():
        if reading.congested:
            # The lower figure is taken, since one slow moment is usually the machine's fault.
            steady, latest = (_costs(rates, chains, links.get(core, 0)) for rates in reading[:2])
            learnt |= {
                instance: min(cost, steady.get(instance, cost)) for instance, cost in latest.items()
            }
    return learnt
