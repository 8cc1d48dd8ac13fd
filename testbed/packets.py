"""Builds and checks frames in plain Python, sharing no code with the kernels under test."""

import ipaddress
import struct

PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17, "gre": 47, "icmpv6": 58}
ARP = b"\xff" * 6 + b"\x02" * 6 + b"\x08\x06" + bytes(28)


def checksum(data):
    data += b"\0" * (len(data) % 2)
    total = sum(struct.unpack(f"!{len(data) // 2}H", data))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return ~total & 0xFFFF


def ip(src, dst, protocol, body, *, fragment=0, identification=7, vlans=0, hops=64):
    """`fragment` is IPv4's field of flags and offset."""
    source, target = ipaddress.ip_address(src), ipaddress.ip_address(dst)
    addresses, number = source.packed + target.packed, PROTOCOLS.get(protocol, protocol)
    front = b"\x02" * 12 + b"\x81\x00\x00\x05" * vlans
    if source.version == 6:
        return (
            front
            + struct.pack("!HIHBB", 0x86DD, 6 << 28, len(body), number, hops)
            + addresses
            + body
        )
    head = struct.pack("!BxHHHBB", 0x45, 20 + len(body), identification, fragment, hops, number)
    head += struct.pack("!H", checksum(head + addresses)) + addresses
    return front + b"\x08\x00" + head + body


def segment(src, dst, protocol, sport, dport, payload=b"", *, seq=0, flags=0x10, finished=True):
    if protocol == "tcp":
        body, at = struct.pack("!HHIIBBHxxxx", sport, dport, seq, 0, 5 << 4, flags, 9), 16
    else:
        body, at = struct.pack("!HHHxx", sport, dport, 8 + len(payload)), 6
    body += payload
    pseudo = ipaddress.ip_address(src).packed + ipaddress.ip_address(dst).packed
    pseudo += struct.pack("!HH", PROTOCOLS[protocol], len(body))
    value = (checksum(pseudo + body) or 0xFFFF) if finished else ~checksum(pseudo) & 0xFFFF
    return body[:at] + struct.pack("!H", value) + body[at + 2 :]


def frame(
    src="10.0.0.1", dst="10.0.0.2", protocol="tcp", sport=1000, dport=80, payload=b"", **more
):
    own = {key: more.pop(key) for key in ("seq", "flags", "finished") if key in more}
    return ip(src, dst, protocol, segment(src, dst, protocol, sport, dport, payload, **own), **more)


def fragments(src, dst, protocol, body, size, identification=7):
    starts = range(0, len(body), size)
    return [
        ip(
            src,
            dst,
            protocol,
            body[start : start + size],
            fragment=start // 8 | (0x2000 if start != starts[-1] else 0),
            identification=identification,
        )
        for start in starts
    ]


def vxlan(vni, inner):
    return struct.pack("!II", 0x08 << 24, vni << 8) + inner


def icmp(src, dst, kind, rest=bytes(4), body=b""):
    message = bytes([kind, 0, 0, 0]) + rest + body
    return ip(src, dst, "icmp", message[:2] + struct.pack("!H", checksum(message)) + message[4:])


def ping(src, dst, identifier, reply=False):
    return icmp(src, dst, 0 if reply else 8, struct.pack("!HH", identifier, 1), b"ping")


def error_about(packet, src, size=None):
    """What `src` sends back to the packet's source when it cannot deliver it."""
    return icmp(src, ends(packet)[0], 3, body=packet[14:][:size])


def ends(packet):
    """Addresses and ports of an untagged IPv4 frame. A ping's identifier is both ports."""
    ports = struct.unpack("!HH", packet[38:40] * 2 if packet[23] == 1 else packet[34:38])
    return *(str(ipaddress.ip_address(packet[at : at + 4])) for at in (26, 30)), *ports


def arp(kind, mac, sender, target, to=b"\xff" * 6):
    first, second = (ipaddress.ip_address(address).packed for address in (sender, target))
    return (
        to
        + mac
        + bytes.fromhex("0806 0001 0800 0604 00")
        + bytes([kind])
        + mac
        + first
        + to
        + second
    )


def answer(request, mac):
    sender, target = (ipaddress.ip_address(request[at : at + 4]) for at in (28, 38))
    return arp(2, mac, target, sender, to=request[22:28])


def nsh(spi, si, payload, *, inner=3, context=b"", kind=2, vni=1, oam=False, ttl=63):
    first = oam << 13 | ttl << 6 | 2 + len(context) // 4
    header = struct.pack("!BxxBIHBBI", 0x0C, 4, vni << 8, first, kind, inner, spi << 8 | si)
    return header + context + payload
