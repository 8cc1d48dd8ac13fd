"""A pipeline is one route of one chain as this engine runs it: its hops in both directions."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from coco_elements.ports.base import Port
from coco_elements.protocol.plan import BUCKETS, ElementPlan, Route, Stage
from coco_elements.runtime.chains.hop import Hop, bucket_owners
from coco_elements.runtime.context import EngineContext
from coco_elements.runtime.links.framing import Lane
from coco_elements.runtime.links.sender import LinkCounts
from coco_elements.runtime.scheduler import Task
from coco_elements.sdk import Element
from coco_elements.sdk.headers import Parser
from coco_elements.sdk.jit import Bools


def buckets_of(stage: Stage, core: str) -> Bools:
    """Returns a mask of the buckets that a core owns in a stage."""
    if core not in stage.owners:
        return np.zeros(BUCKETS, np.bool_)
    return np.asarray(bucket_owners(stage) == stage.owners.index(core))


class Pipeline:
    """The hops of a route, linked in order, and the local element or port of each stage."""

    def __init__(
        self,
        chain: str,
        route: Route,
        tasks: Mapping[str, Task],
        counts: LinkCounts,
        parser: Parser,
        context: EngineContext,
    ) -> None:
        self.route = route
        self.stages = {stage.name: stage for stage in route.stages}
        self.owned = {stage.name for stage in route.stages if context.name in stage.owners}
        self.processors: dict[str, Element[Any] | Port[Any] | None] = {}
        self.errors: dict[str, str] = {}
        # By direction (forward, then backward), in the order that packets take them.
        self.paths: list[list[Hop]] = []
        for backward, stages in ((False, route.stages[1:]), (True, route.stages[-2::-1])):
            path = [
                Hop(
                    Lane(chain, route.epoch, backward, s.name),
                    s,
                    tasks[s.name],
                    counts,
                    parser,
                    context,
                )
                for s in stages
            ]
            for hop, following in pairwise(path):
                hop.set_next(following)
            self.paths.append(path)
        self.hops = {(h.lane.backward, h.lane.stage): h for path in self.paths for h in path}
        for (backward, name), hop in self.hops.items():
            if opposite := self.hops.get((not backward, name)):
                hop.back = opposite.next
        for stage in route.stages:
            if isinstance(stage.work, ElementPlan) and context.name in stage.owners:
                built = context.elements[stage.work]
                if isinstance(built, str):
                    self.errors[stage.name] = built
                else:
                    self.attach(stage.name, built)

    def hops_into(self, stage: str) -> list[Hop]:
        return [hop for backward in (False, True) if (hop := self.hops.get((backward, stage)))]

    def attach(self, stage: str, processor: Element[Any] | Port[Any] | None) -> None:
        """Sets the element or port that processes a stage's packets on this engine."""
        self.processors[stage] = processor
        self.errors.pop(stage, None)
        for hop in self.hops_into(stage):
            hop.attach(processor)

    @property
    def queued(self) -> int:
        hops = self.hops.values()
        return sum(hop.hold_queue.packets + sum(b.packets for b in hop.buffers) for hop in hops)

    @property
    def sharing_hops(self) -> list[Hop]:
        """The hops into replicated elements that need to know their share of the traffic."""
        replicas = (hop for hop in self.hops.values() if hop.outboxes)
        return [
            hop for hop in replicas if isinstance(hop.processor, Element) and hop.processor.part_by
        ]
