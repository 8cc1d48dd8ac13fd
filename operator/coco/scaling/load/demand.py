"""Estimates the traffic that is offered to each chain, from the cores' readings."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from coco.manifests.resolve import Chain
from coco.placement.cost_model import total
from coco.scaling.load.readings import ChainRates, Reading
from coco.scaling.model.buckets import BucketWeights
from coco.scaling.model.topology import Traffic
from coco_elements.protocol.report import CoreReport, Overload

# Demand is estimated at no more than twice what is served. Under a flood, capacity therefore
# doubles step by step, for as long as that gains anything.
_MOST_GROWTH = 2


@dataclass(frozen=True)
class Demand:
    """The traffic offered to each chain. A chain whose load is not known is left out."""

    steady: Mapping[str, Traffic]  # the mean of the last few seconds
    latest: Mapping[str, Traffic] = field(default_factory=dict)
    congested: Collection[str] = ()  # cores with a buffer that is about to overflow
    learnt: Mapping[str, float] = field(default_factory=dict)  # cores per Mpps, by instance
    # The cores that have just predicted an overflow themselves, and their chains' traffic by that.
    overloaded: Collection[str] = ()
    predicted: Mapping[str, Traffic] = field(default_factory=dict)


def _traffic(chain: Chain, cores: Sequence[ChainRates], weights: BucketWeights) -> Traffic:
    """Estimates what each step would get if no step before it were falling behind."""
    stages = [[c.stages[s.name] for c in cores if s.name in c.stages] for s in chain.steps]
    served = [total(stage.served for stage in step) for step in stages]
    offered = [sum(stage.offered for stage in step) for step in stages]
    entered, backlog = sum(c.entered for c in cores), sum(c.backlog for c in cores)
    behind = [asked / done.mpps for asked, done in zip(offered, served, strict=True) if done.mpps]
    behind.append(entered / max(entered - backlog, 1e-9))
    growth = min(_MOST_GROWTH, max(1, *behind))
    # If packets arrive but none is served, the chain is blocked rather than idle.
    blocked = backlog > 0 or not any(done.mpps for done in served)
    unserved = chain.load.times(min(1, entered / chain.load.mpps) if blocked else 0)
    steps = [
        done.times(min(entered / done.mpps, growth)) if done.mpps else unserved for done in served
    ]
    return Traffic(steps, weights)


def _bucket_weights(
    chain: str, readings: Mapping[str, Reading], reports: Mapping[str, CoreReport]
) -> BucketWeights:
    """Combines the hot buckets of the entry ports, weighted by the traffic of each port."""
    weights: dict[int, float] = {}
    entered = {
        core: reading.steady.chains[chain].entered
        for core, reading in readings.items()
        if core in reports and chain in reports[core].chains
    }
    for core, rate in entered.items():
        for bucket, fraction in reports[core].chains[chain].hot.items() if rate > 0 else ():
            weights[bucket] = weights.get(bucket, 0) + fraction * rate / sum(entered.values())
    return BucketWeights(weights)


def _predicted(
    steady: Mapping[str, Traffic], reading: Reading, overload: Overload
) -> Iterator[tuple[str, Traffic]]:
    """Takes each chain's traffic to have risen as much as it has at the core's queues."""
    for name, offered in overload.offered.items():
        if name in steady and name in reading.steady.chains:
            before = reading.steady.chains[name].stages
            known = (stage for stage in offered if stage in before and before[stage].offered > 0)
            rise = max((offered[stage] / 1e6 / before[stage].offered for stage in known), default=0)
            if 1 < rise < math.inf:
                yield name, steady[name]._replace(steps=[s.times(rise) for s in steady[name].steps])


def estimate(
    chains: Mapping[str, tuple[Chain, Collection[str]]],
    readings: Mapping[str, Reading],
    reports: Mapping[str, CoreReport],
    learnt: Mapping[str, float],
) -> Demand:
    """Estimates the demand of each running chain, which is given with its cores.

    A chain is left out unless all its cores have a reading.
    """
    steady, latest = {}, {}
    for name, (chain, cores) in chains.items():
        if all(core in readings and name in readings[core].latest.chains for core in cores):
            mine = {core: readings[core] for core in cores}
            buckets = _bucket_weights(name, mine, reports)
            steady[name] = _traffic(chain, [r.steady.chains[name] for r in mine.values()], buckets)
            latest[name] = _traffic(chain, [r.latest.chains[name] for r in mine.values()], buckets)
    overloads = {c: r.overload for c, r in reports.items() if r.overload and c in readings}
    predicted = dict(
        pair
        for core, found in overloads.items()
        for pair in _predicted(steady, readings[core], found)
    )
    congested = {core for core, reading in readings.items() if reading.congested}
    return Demand(steady, latest, congested, learnt, overloads.keys(), predicted)
