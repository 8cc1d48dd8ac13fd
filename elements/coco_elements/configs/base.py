"""The base classes of element configs."""

from pydantic import BaseModel, ConfigDict, Field
from pydantic.alias_generators import to_camel


class Config(BaseModel):
    """An element's settings. A misspelt key or a value of the wrong type is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, alias_generator=to_camel)


class FlowConfig(Config):
    """Settings of an element that keeps state per flow."""

    # About 30 MiB when full; memory is taken as flows arrive.
    max_flows: int = Field(default=250_000, ge=1, le=4_000_000)
    idle_seconds: float = Field(default=60, gt=0, le=86_400)


class ConnectionConfig(FlowConfig):
    """Settings of an element that breaks a connection if it forgets it, such as a NAT."""

    # The defaults are the shortest timeouts that RFC 4787 allows a NAT for UDP, and RFC 5382 for an
    # open TCP connection.
    idle_seconds: float = Field(default=120, gt=0, le=86_400)
    tcp_idle_seconds: float = Field(default=7440, gt=0, le=432_000)
