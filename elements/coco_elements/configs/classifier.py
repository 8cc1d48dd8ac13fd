"""The classifier's rules, and their reading from text."""

import ipaddress
import re
from typing import Annotated, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from coco_elements.configs.base import Config

PROTOCOLS = {"icmp": 1, "igmp": 2, "tcp": 6, "udp": 17, "gre": 47, "esp": 50}
PROTOCOLS |= {"icmpv6": 58, "sctp": 132}
_WITH_PORTS = {PROTOCOLS[name] for name in ("tcp", "udp", "sctp")}

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


def _network(value: object) -> Network:
    try:
        interface = ipaddress.ip_interface(value if isinstance(value, str) else "")
    except ValueError:
        raise ValueError(f"{value!r} is not an address or a network such as 10.0.0.0/8") from None
    if interface.ip != interface.network.network_address:
        raise ValueError(f"{value} has host bits set: write {interface.network} or {interface.ip}")
    return interface.network


def _protocol(value: object) -> int | None:
    text = str(value).lower()
    if text == "any":
        return None
    if text in PROTOCOLS:
        return PROTOCOLS[text]
    if re.fullmatch(r"[0-9]{1,3}", text) and int(text) <= 255:
        return int(text)
    raise ValueError(f"{value!r} is not a number up to 255, any, or one of {', '.join(PROTOCOLS)}")


def _ports(value: object) -> tuple[int, int]:
    if match := re.fullmatch(r"([0-9]{1,5})(?: *- *([0-9]{1,5}))?", str(value)):
        low, high = int(match[1]), int(match[2] or match[1])
        if low <= high <= 65535:
            return low, high
    raise ValueError(f"{value!r} is not a port up to 65535 or a rising range such as 1024-65535")


class Rule(Config):
    """An omitted field matches every frame."""

    action: Literal["allow", "drop"]
    src: Annotated[Network | None, PlainValidator(_network)] = None
    dst: Annotated[Network | None, PlainValidator(_network)] = None
    protocol: Annotated[int | None, PlainValidator(_protocol)] = None
    src_ports: Annotated[tuple[int, int] | None, PlainValidator(_ports)] = None
    dst_ports: Annotated[tuple[int, int] | None, PlainValidator(_ports)] = None

    @model_validator(mode="after")
    def _can_match(self) -> Self:
        if self.src and self.dst and self.src.version != self.dst.version:
            raise ValueError("src and dst must both be IPv4 or both be IPv6")
        if (self.src_ports or self.dst_ports) and self.protocol not in {None, *_WITH_PORTS}:
            raise ValueError("only tcp, udp and sctp have ports")
        return self


class ClassifierConfig(Config):
    default: Literal["allow", "drop"] = "allow"
    rules: list[Rule] = Field(default=[], max_length=50_000)
