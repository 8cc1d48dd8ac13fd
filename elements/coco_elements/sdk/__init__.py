"""What an element is written with."""

from coco_elements.configs.base import Config, FlowConfig
from coco_elements.sdk.batch import Batch, Packets
from coco_elements.sdk.element import Element, Record
from coco_elements.sdk.flows import Flows, FlowTable
from coco_elements.sdk.jit import Bytes, Int32s, Int64s, inline, kernel, records, wide

__all__ = [
    "Batch",
    "Bytes",
    "Config",
    "Element",
    "FlowConfig",
    "FlowTable",
    "Flows",
    "Int32s",
    "Int64s",
    "Packets",
    "Record",
    "inline",
    "kernel",
    "records",
    "wide",
]
