"""The alert element's settings."""

from typing import Literal

from pydantic import Field

from coco_elements.configs.base import Config


class AlertConfig(Config):
    action: Literal["log", "drop"] = "log"
    # Logging is limited because an attacker can choose how many packets match.
    logs_per_second: int = Field(default=10, ge=0, le=10_000)
