"""The alert element's settings."""

from typing import Literal

from pydantic import Field

from coco_elements.configs.base import Config


class AlertConfig(Config):
    action: Literal["log", "drop"] = "log"
    # An attacker chooses how many packets match, and must not get to choose the log volume.
    logs_per_second: int = Field(default=10, ge=0, le=10_000)
