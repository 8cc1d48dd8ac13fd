"""The rate limiter's settings."""

from typing import Annotated

from pydantic import Field, PlainValidator

from coco_elements.configs import rates
from coco_elements.configs.base import Config


class RateLimiterConfig(Config):
    rate: Annotated[tuple[float, bool] | None, PlainValidator(rates.parse)] = None
    # Long enough for TCP to reach the rate over a path of that round-trip time.
    burst_seconds: float = Field(default=0.1, gt=0, le=60)
