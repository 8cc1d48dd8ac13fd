"""The load balancer's settings."""

from typing import Self

from pydantic import Field, model_validator

from coco_elements.configs.base import Config, ConnectionConfig
from coco_elements.configs.fields import Ipv4Host


class Backend(Config):
    address: Ipv4Host
    port: int | None = Field(default=None, ge=1, le=65535)
    weight: int = Field(default=1, ge=0, le=1000)

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: object) -> object:
        if not isinstance(given, str):
            return given
        address, _, port = given.partition(":")
        if port.isascii() and port.isdigit():
            return {"address": address, "port": int(port)}
        return {"address": given}


class LoadBalancerConfig(ConnectionConfig):
    address: Ipv4Host = Field(default=0)
    port: int | None = Field(default=None, ge=1, le=65535)
    backends: list[Backend] = Field(default=[], max_length=1024)
    next_hop: Ipv4Host = Field(default=0)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if not self.address and (self.backends or self.port):
            raise ValueError("address is required with backends or port")
        if not self.port and any(backend.port for backend in self.backends):
            raise ValueError("a backend may have a port only when the virtual address has one")
        if len({(b.address, b.port or self.port) for b in self.backends}) < len(self.backends):
            raise ValueError("a backend is listed twice")
        return self
