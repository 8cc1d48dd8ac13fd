"""Batches for tests that look at packets' records."""

from coco_elements.sdk import Batch
from coco_elements.sdk.headers import Parser


def parsed(*frames, chain="c"):
    return Parser().parse(Batch.of(chain, frames))


def marks(bench, *frames):
    (batch,) = bench.process(parsed(*frames))
    return batch.packets["mark"].tolist()
