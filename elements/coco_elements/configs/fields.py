"""Config field types that parse addresses, networks, protocols and port ranges from text."""

import ipaddress
import re
from typing import Annotated

from pydantic import PlainValidator

PROTOCOLS = {"icmp": 1, "igmp": 2, "tcp": 6, "udp": 17, "gre": 47, "esp": 50}
PROTOCOLS |= {"icmpv6": 58, "sctp": 132}

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


def parse_network(value: object) -> Network:
    try:
        interface = ipaddress.ip_interface(value if isinstance(value, str) else "")
    except ValueError:
        raise ValueError(f"{value!r} is not an address or a network such as 10.0.0.0/8") from None
    if interface.ip != interface.network.network_address:
        raise ValueError(f"{value} has host bits set: write {interface.network} or {interface.ip}")
    return interface.network


def parse_protocol(value: object) -> int | None:
    text = str(value).lower()
    if text == "any":
        return None
    if text in PROTOCOLS:
        return PROTOCOLS[text]
    if re.fullmatch(r"[0-9]{1,3}", text) and int(text) <= 255:
        return int(text)
    raise ValueError(f"{value!r} is not a number up to 255, any, or one of {', '.join(PROTOCOLS)}")


def parse_ports(value: object) -> tuple[int, int]:
    if match := re.fullmatch(r"([0-9]{1,5})(?: *- *([0-9]{1,5}))?", str(value)):
        low, high = int(match[1]), int(match[2] or match[1])
        if low <= high <= 65535:
            return low, high
    raise ValueError(f"{value!r} is not a port up to 65535 or a rising range such as 1024-65535")


def _ipv4_network(value: object) -> ipaddress.IPv4Network:
    if not isinstance(network := parse_network(value), ipaddress.IPv4Network):
        raise ValueError(f"{value} is IPv6, and only IPv4 is supported here")
    return network


def _ipv4_host(value: object) -> int:
    address = (network := _ipv4_network(value)).network_address
    if network.num_addresses > 1 or address.is_unspecified or address.is_multicast:
        raise ValueError(f"{value} is not the address of one host")
    return int(address)


AnyNetwork = Annotated[Network | None, PlainValidator(parse_network)]
Ipv4Network = Annotated[ipaddress.IPv4Network, PlainValidator(_ipv4_network)]
Ipv4Host = Annotated[int, PlainValidator(_ipv4_host)]
Protocol = Annotated[int | None, PlainValidator(parse_protocol)]
Ports = Annotated[tuple[int, int], PlainValidator(parse_ports)]
