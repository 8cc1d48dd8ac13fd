"""Batches, frames and configs that the tests of several elements use."""

from coco_elements.sdk import Batch
from coco_elements.sdk.headers import Parser
from testbed.packets import frame, ip, segment


def parsed(*frames, chain="c"):
    return Parser().parse(Batch.of(chain, frames))


def marks(bench, *frames):
    (batch,) = bench.process(parsed(*frames))
    return batch.packets["mark"].tolist()


# A config for each element type with which it changes and drops no packet.
PASSIVE_CONFIGS = {
    "classifier": {"rules": [{"action": "allow", "protocol": "tcp", "dstPorts": 80}]},
    "logger": {"payloadCrc": True},
    "analyzer": {"signatures": [{"text": "HTTP"}, {"regex": "GET .* HTTP"}]},
    "alert": {},
    "loadbalancer": {},
    "ratelimiter": {},
}


TCP_23 = segment("fd00::1", "fd00::2", "tcp", 1, 23)
# Frames that could be taken for something other than TCP to port 23.
EVASIVE_FRAMES = {
    "two VLAN tags": frame(dport=23, vlans=2),
    "extension headers": ip("fd00::1", "fd00::2", 0, bytes([60, *bytes(7), 6, *bytes(7)]) + TCP_23),
    "an extension header that runs over": ip("fd00::1", "fd00::2", 0, bytes([6, 200]) + TCP_23),
    "cut off in the ports": frame(dport=23)[:37],
    "cut off in the IP header": frame(dport=23)[:20],
    "a header length of 16": frame(dport=23)[:14] + b"\x44" + frame(dport=23)[15:],
    "a fragment over the TCP flags": ip("10.0.0.1", "10.0.0.2", "tcp", bytes(16), fragment=1),
}
