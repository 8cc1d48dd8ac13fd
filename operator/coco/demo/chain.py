"""The chain of the paper's experiment, and the layout that it starts from."""

import json
import random
from collections.abc import Mapping
from typing import NamedTuple

from coco.api import costs
from coco.api.profile import Cost
from coco.api.units import parse_rate
from coco.control.layout import ChainEntry, Layout
from coco.demo.backend import CORES, SENDER
from coco.manifests.resolve import Chain, Pool, Request, Step
from coco.placement.assignment import Assignment, even_shares
from coco.placement.cost_model import CostModel
from coco_elements.protocol.plan import EGRESS, INGRESS, ElementPlan, GeneratorPlan, digest

NAME, PACKET_SIZE, FLOWS = "paper", 512, 1024
FIRST, SECOND = CORES[:2]
# The stages that start on the second core, which is the one that the step overloads.
ON_SECOND = "logger", "analyzer", "alert", EGRESS
STAGES = "classifier", *ON_SECOND  # all but the sender's
_HOME = {INGRESS: SENDER, "classifier": FIRST} | dict.fromkeys(ON_SECOND, SECOND)
# The chain's reservation, and the rate at which a trial starts. Any machine carries it.
START_PPS = 5000
# The sender waits this long between bursts, counted in a core's CPU time.
_BURST_SECONDS = 0.003
# In the warm-up, each burst saturates the second core for a while, and still fits in its buffers.
_LONG_BURST_SECONDS, _LONG_BURST_PACKETS = 0.05, 4000


def _configs() -> dict[str, object]:
    """The logger and the analyzer cost about the same, so moving one nearly halves a core's load.

    That gives the widest range of loads at which push-aside is both needed and enough. The
    signatures are few, so that a new replica of the analyzer is quickly built.
    """
    chance = random.Random(1)
    literals = ({"hex": chance.randbytes(12).hex()} for _ in range(200))
    words = ((chance.randbytes(3).hex(), chance.randbytes(2).hex()) for _ in range(40))
    regexes = ({"regex": rf"(?i){first}\w{{1,20}}={second}"} for first, second in words)
    return {
        "classifier": {"rules": [{"action": "drop", "src": f"10.{i}.0.0/16"} for i in range(100)]},
        "logger": {"payloadCrc": True},
        "analyzer": {"signatures": [*literals, *regexes]},
        "alert": {},
    }


_CONFIGS = {name: json.dumps(config) for name, config in _configs().items()}


def _on_core_of(capacity: float, cost: Cost) -> Cost:
    """Turns a cost in whole CPUs into one in cores that are a fraction of a CPU."""
    terms = cost.model_dump(by_alias=True, exclude_none=True)
    return Cost.model_validate({term: value / capacity for term, value in terms.items()})


class Profiles(NamedTuple):
    """What the scaler is told of the chain. The costs are in whole CPUs."""

    stages: Mapping[str, Cost]
    link: Cost
    pps: float  # the throughput that the chain reserves


# These understate the demo's configs. They serve only until the real costs have been measured.
BUILT_IN = Profiles(
    {name: costs.ELEMENTS[name] for name in _CONFIGS} | {EGRESS: costs.PORTS["generator"]},
    costs.LINK,
    START_PPS,
)


def request(
    capacity: float,
    profiles: Profiles,
    pps: float,
    changes: tuple[tuple[float, float], ...] = (),
    warming_up: bool = False,
) -> Request:
    """The chain with a sender at `pps`, and then at the rates in `changes`, each from its time."""
    long_burst = min(_LONG_BURST_SECONDS, _LONG_BURST_PACKETS / pps)
    sender = GeneratorPlan(
        pps=pps,
        changes=changes,
        packet_size=PACKET_SIZE,
        flows=FLOWS,
        burst_seconds=long_burst if warming_up else _BURST_SECONDS / capacity,
    )
    port_cost = _on_core_of(capacity, profiles.stages[EGRESS])
    elements = (
        Step(
            name=name,
            work=ElementPlan(name=name, type=name, config=digest(config)),
            cost=_on_core_of(capacity, profiles.stages[name]),
        )
        for name, config in _CONFIGS.items()
    )
    steps = (
        Step(name=INGRESS, work=sender, cost=costs.PORTS["generator"]),
        *elements,
        Step(name=EGRESS, work=GeneratorPlan(), cost=port_cost),
    )
    chain = Chain(name=NAME, load=parse_rate(f"{profiles.pps:.0f}pps", PACKET_SIZE), steps=steps)
    return Request("", 1, chain, {digest(config): config for config in _CONFIGS.values()})


def cost_model(capacity: float, profiles: Profiles) -> CostModel:
    """As in the paper there is no headroom: a core is overloaded when it needs more than 100%."""
    return CostModel(headroom=0, link_cost=_on_core_of(capacity, profiles.link))


def first_layout(capacity: float) -> Layout:
    """The classifier is on the first core and the other elements on the second, as in the paper."""
    chain = request(capacity, BUILT_IN, START_PPS).chain
    assert chain
    home = {stage: even_shares([core]) for stage, core in _HOME.items()}
    return Layout(
        model=cost_model(capacity, BUILT_IN),
        chains={
            NAME: ChainEntry(wanted=Assignment(chain=chain, home=home, shares=home), listen_port=0)
        },
        # The sender has a pool of its own, so that the scaler moves no element to it.
        pools={SENDER: Pool(image=SENDER), FIRST: Pool(), SECOND: Pool()},
        next_core=len(CORES),
    )
