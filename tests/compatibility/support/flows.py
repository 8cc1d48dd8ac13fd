"""Gives an element stored flow state and recorded frames, and returns what it makes of them."""

import runpy

import numpy as np

from coco_elements.sdk import Batch, state
from coco_elements.sdk.headers import Parser
from coco_elements.testing import Bench
from tests.compatibility.support.plugin import Redirect

CHAIN = "c"


def bench_for(kind, config, root):
    """`root` is the tree whose example plug-in is to be used."""
    if kind == "quota":
        return Bench(runpy.run_path(root / "examples/plugin/coco_quota.py")["Quota"], **config)
    return Bench(Redirect if kind == "redirect" else kind, **config)


def export(bench):
    return bytes(state.give(bench.element, CHAIN, np.ones(256, bool), 1.0))


def adopt(bench, data):
    """Returns the events that a core would count."""
    return dict(state.receive(bench.element, CHAIN, bytearray(data)))


def play(bench, steps):
    """Each step has a frame in hexadecimal, its direction and its time."""
    packets = []
    for step in steps:
        batch = Parser().parse(Batch.of(CHAIN, [bytes.fromhex(step["frame"])]))
        batch.packets["time"] = round(step["at"] * 1e9)
        parts = bench.process(batch, step["backward"])
        packets.append(
            {
                "bucket": int(batch.packets["bucket"][0]),
                "frames": [frame.hex() for part in parts for frame in part.frames()],
                "marks": [mark for part in parts for mark in part.packets["mark"].tolist()],
            }
        )
    return {
        "packets": packets,
        "emitted": [[frame.hex(), backward] for frame, backward in bench.emitted],
        "drops": dict(bench.drops),
        "events": dict(+bench.element.events),
        "records": sorted(bench.flush(CHAIN), key=lambda r: (r["src"], r["srcPort"])),
    }
