"""The logger's settings."""

from coco_elements.configs.base import FlowConfig


class LoggerConfig(FlowConfig):
    # Adds a CRC-32 of each direction's payload to the record, at the price of reading every byte.
    payload_crc: bool = False
