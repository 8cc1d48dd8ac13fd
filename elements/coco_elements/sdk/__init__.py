"""The names that an element is written with.

Subclass `PacketElement` to handle one packet at a time in plain Python. Subclass `Element` to
handle whole batches, with loops that `kernel` compiles. The modules of this package have more:
`headers` for packet flags, `octets` for reading and writing fields, `rewrite` for changing
addresses, `connections` for tracking TCP, and `arp` for next hops.
"""

from coco_elements.configs.base import Config, FlowConfig
from coco_elements.protocol.plan import BUCKETS
from coco_elements.sdk.batch import Batch, Packets
from coco_elements.sdk.element import Element, Record
from coco_elements.sdk.flows import Flows, FlowTable
from coco_elements.sdk.headers import Frames, frame_of
from coco_elements.sdk.jit import Bools, Bytes, Int32s, Int64s, inline, kernel, records, wide
from coco_elements.sdk.plain import Packet, PacketElement

__all__ = [
    "BUCKETS",
    "Batch",
    "Bools",
    "Bytes",
    "Config",
    "Element",
    "FlowConfig",
    "FlowTable",
    "Flows",
    "Frames",
    "Int32s",
    "Int64s",
    "Packet",
    "PacketElement",
    "Packets",
    "Record",
    "frame_of",
    "inline",
    "kernel",
    "records",
    "wide",
]
