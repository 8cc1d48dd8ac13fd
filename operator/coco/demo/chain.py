"""The paper's chain, placed as in its figure."""

import json
import random
from collections.abc import Mapping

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
HOME = {INGRESS: SENDER, "classifier": FIRST}
HOME |= dict.fromkeys(("logger", "analyzer", "alert", EGRESS), SECOND)


def _configs() -> dict[str, object]:
    chance = random.Random(1)
    literals = ({"hex": chance.randbytes(12).hex()} for _ in range(5000))
    words = ((chance.randbytes(3).hex(), chance.randbytes(2).hex()) for _ in range(100))
    regexes = ({"regex": rf"(?i){first}\w{{1,20}}={second}"} for first, second in words)
    return {
        "classifier": {"rules": [{"action": "drop", "src": f"10.{i}.0.0/16"} for i in range(100)]},
        # A logger that only counts costs too little for its move to relieve anything.
        "logger": {"payloadCrc": True},
        "analyzer": {"signatures": [*literals, *regexes]},
        "alert": {},
    }


def per_mpps(cores: float) -> Cost:
    return Cost.model_validate({"perMpps": cores})


def build(
    pps: float,
    rates: tuple[tuple[float, float], ...],
    costs: Mapping[str, float],
    link: float,
    burst: float,
) -> tuple[Request, Layout]:
    """Reserves `pps`, and sends `rates`. Costs are in cores per Mpps."""
    configs = {name: json.dumps(config) for name, config in _configs().items()}
    works = {
        INGRESS: GeneratorPlan(
            packet_size=PACKET_SIZE, flows=FLOWS, changes=rates, burst_seconds=burst
        ),
        **{n: ElementPlan(name=n, type=n, config=digest(text)) for n, text in configs.items()},
        EGRESS: GeneratorPlan(),
    }
    steps = (Step(name=n, work=w, cost=per_mpps(costs.get(n, 0))) for n, w in works.items())
    load = parse_rate(f"{pps:.0f}pps", PACKET_SIZE)
    chain = Chain(name=NAME, load=load, steps=tuple(steps))
    home = {step: even_shares([core]) for step, core in HOME.items()}
    layout = Layout(
        # The paper keeps no headroom: a core is overloaded when it needs more than all of itself.
        model=CostModel(headroom=0, link_cost=per_mpps(link)),
        chains={
            NAME: ChainEntry(wanted=Assignment(chain=chain, home=home, shares=home), listen_port=0)
        },
        # In a pool of its own, the sender is given no elements.
        pools={SENDER: Pool(image=SENDER), FIRST: Pool(), SECOND: Pool()},
        next_core=len(CORES),
    )
    return Request("", 1, chain, {digest(text): text for text in configs.values()}), layout
