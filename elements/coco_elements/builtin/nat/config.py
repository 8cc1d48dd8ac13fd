"""The NAT's settings."""

from ipaddress import IPv4Network
from typing import Self

from pydantic import Field, model_validator

from coco_elements.configs.base import ConnectionConfig
from coco_elements.configs.fields import Ipv4Host, Ipv4Network, Ports
from coco_elements.protocol.plan import BUCKETS


class NatConfig(ConnectionConfig):
    # The default is reserved for documentation (RFC 5737), so it cannot clash with a real host.
    address: Ipv4Network = IPv4Network("192.0.2.1")
    ports: Ports = Field(default=(1024, 65535))
    sources: list[Ipv4Network] = Field(default=[IPv4Network("0.0.0.0/0")], max_length=64)
    inside_address: Ipv4Host = Field(default=0)
    next_hop: Ipv4Host = Field(default=0)

    @model_validator(mode="after")
    def _serves_every_bucket(self) -> Self:
        if self.address.num_addresses > 256:
            raise ValueError("address may be a network of 256 addresses at most")
        if self.address.is_multicast or not int(self.address.network_address):
            raise ValueError(f"address {self.address} cannot be a packet's source")
        if not self.ports[0] or self.ports[1] - self.ports[0] + 1 < BUCKETS:
            raise ValueError(
                f"ports must span {BUCKETS} or more ports above 0, for replicas to divide"
            )
        return self
