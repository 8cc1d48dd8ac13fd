"""Runs one element on frames, with no engine."""

import json
from collections import Counter

from coco_elements.plan import ElementPlan
from coco_elements.runtime.host import build
from coco_elements.sdk import Batch
from coco_elements.sdk.headers import Parser


def parsed(*frames, chain="c", parser=None):
    return (parser or Parser()).parse(Batch.of(chain, frames))


class Bench:
    def __init__(self, kind, **config):
        self.records, self.drops, self._parser = [], Counter(), Parser()
        plan = ElementPlan(name=kind, type=kind, config="")
        self.element = build(plan, json.dumps(config), lambda new, _: self.records.extend(new))
        assert not isinstance(self.element, str), self.element

    def process(self, batch):
        self.element.process(batch)
        while batch.dropped:
            reason, count = batch.dropped.pop()
            self.drops[reason] += count
        return batch

    def run(self, *frames, chain="c"):
        return self.process(parsed(*frames, chain=chain, parser=self._parser))

    def passes(self, frame):
        return len(self.run(frame)) == 1

    def marks(self, *frames, chain="c"):
        return self.run(*frames, chain=chain).packets["mark"].tolist()

    def flush(self, chain="c"):
        self.element.retire(chain, self.element.flows.take(chain))
        return self.records
