"""Learns what an element really costs, for when its profile says too little.

Only a saturated core tells the truth. One with time to spare works in small batches, and would
make every packet look dearer than it is under load. So costs rise only under pressure, and fall
whenever less is seen.
"""

from collections import defaultdict
from collections.abc import Mapping

from coco.api.resolve import Chain
from coco.scaling.readings import CoreRates, Reading


def _costs(core: CoreRates, chains: Mapping[str, Chain], links: float) -> dict[str, float]:
    """Cores per Mpps by title. CPU time that neither a stage nor a link explains is shared out."""
    cpu: dict[str, float] = defaultdict(float)
    mpps: dict[str, float] = defaultdict(float)
    for name, rates in core.chains.items():
        for step in chains[name].steps if name in chains else ():
            if (stage := rates.stages.get(step.name)) and stage.served.mpps > 0:
                cpu[chains[name].title(step)] += stage.cpu
                mpps[chains[name].title(step)] += stage.served.mpps
    overhead = max(1, (core.cpu - links) / max(sum(cpu.values()), 1e-9))
    # A stage with a trickle of packets has small batches even on a saturated core.
    return {title: cpu[title] * overhead / mpps[title] for title in cpu if cpu[title] > 0.01}


def learn(
    known: Mapping[str, float],
    readings: Mapping[str, Reading],
    chains: Mapping[str, Chain],
    links: Mapping[str, float],
) -> dict[str, float]:
    """`links` has what the model charges each core for its links."""
    titles = {chain.title(step) for chain in chains.values() for step in chain.steps}
    learnt = {title: cost for title, cost in known.items() if title in titles}
    for core, reading in readings.items() if learnt else ():
        for title, cost in _costs(reading.steady, chains, links.get(core, 0)).items():
            if title in learnt:
                learnt[title] = min(learnt[title], cost)
    for core, reading in readings.items():
        if reading.pressed:
            # One slow moment is the machine's doing, and no cost of an element.
            steady, latest = (_costs(rates, chains, links.get(core, 0)) for rates in reading[:2])
            learnt |= {title: min(cost, steady.get(title, cost)) for title, cost in latest.items()}
    return learnt
