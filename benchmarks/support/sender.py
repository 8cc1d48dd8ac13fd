"""Sends the generator's frames one by one from the interface `right`, plain or in VXLAN.

Run it in a namespace of `namespaces.row`, with the arguments SIZE PPS [UDP-PORT].
"""

import sys
import time

from coco_elements.ports.base import StageCounters
from coco_elements.ports.generator import GeneratorPort
from coco_elements.ports.interface import InterfacePort
from coco_elements.protocol.plan import BUCKETS, GeneratorPlan, InterfacePlan
from coco_elements.sdk import Batch
from coco_elements.sdk.headers import Parser
from testbed.packets import ip, vxlan

FLOWS, BURST = 10_000, 100


def _frames(size, port):
    plan = GeneratorPlan(pps=FLOWS, packet_size=size, flows=FLOWS)
    generator, frames = GeneratorPort("c", plan, StageCounters(), Parser()), []
    generator.configure(plan, list(range(BUCKETS)))
    generator.tick(time.monotonic() + 2)
    while len(frames) < FLOWS:
        frames += generator.receive().frames()
    if port is None:
        return frames[:FLOWS]
    udp = b"".join(value.to_bytes(2) for value in (9, port, size + 16, 0))
    outer = (ip("198.20.0.1", "198.20.0.2", "udp", udp + vxlan(1, f)) for f in frames[:FLOWS])
    return [frames[0][:6] + frame[6:] for frame in outer]


def main(size, pps, port=None):
    wire = InterfacePort("c", InterfacePlan(name="right", mtu=1600), StageCounters(), Parser())
    frames = _frames(size, port)
    bursts = [
        Parser().parse(Batch.of("c", frames[at : at + BURST])) for at in range(0, FLOWS, BURST)
    ]
    print("sending", flush=True)
    due = time.monotonic()
    while True:
        for burst in bursts:
            wire.send_step.run(burst)
            due = max(due + BURST / pps, time.monotonic() - 0.01)
            time.sleep(max(0, due - time.monotonic()))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
