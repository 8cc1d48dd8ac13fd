"""Only real address resolution is exempt from a default of drop and from rate limits."""

import ipaddress

import pytest

from coco_elements.testing import Bench
from testbed.packets import ARP, frame, ip

LOCAL, HOST, PEER, FAR = "fe80::1", "2001:db8::1", "2001:db8::2", "2001:db8:9::9"
MAC = bytes([1, 1]) + bytes(6)


def message(kind, src, dst, body, code=0, hops=255):
    return ip(src, dst, "icmpv6", bytes([kind, code]) + bytes(6) + body, hops=hops)


def about(target):
    return ipaddress.ip_address(target).packed


def option(size):
    return bytes([14, size // 8]) + bytes(size - 2)


REAL = {
    "ARP with padding": ARP + bytes(18),
    "router solicitation": message(133, "::", "ff02::2", b""),
    "router advertisement": message(134, LOCAL, "ff02::1", bytes(8) + option(32) * 9),
    "solicitation": message(135, HOST, "ff02::1:ff00:2", about(PEER) + MAC),
    "duplicate address detection": message(135, "::", "ff02::1:ff00:1", about(HOST) + option(8)),
    "unreachability probe": message(135, HOST, PEER, about(PEER) + MAC),
    "advertisement": message(136, PEER, HOST, about(PEER) + MAC),
    "proxy's advertisement": message(136, LOCAL, HOST, about(PEER) + MAC),
    "redirect": message(137, LOCAL, HOST, about("fe80::2") + about(FAR) + option(1200)),
}
FAKE = {
    "ARP with a load": ARP + bytes(1000),
    "large option": message(135, LOCAL, "ff02::1:ff00:2", about(PEER) + option(1000)),
    "load after the packet": REAL["solicitation"] + bytes(1000),
    "option of length 0": message(135, LOCAL, "ff02::1:ff00:2", about(PEER) + bytes(8)),
    "option that runs over": message(135, LOCAL, "ff02::1:ff00:2", about(PEER) + option(16)[:8]),
    "no target": message(135, LOCAL, "ff02::1:ff00:2", b""),
    "code": message(135, LOCAL, "ff02::1:ff00:2", about(PEER), code=1),
    "routed": message(135, LOCAL, "ff02::1:ff00:2", about(PEER), hops=254),
    "solicitation to a third host": message(135, HOST, FAR, about(PEER)),
    "advertisement from a third host": message(136, HOST, FAR, about(PEER)),
    "router solicitation off the link": message(133, HOST, FAR, b""),
    "global router": message(134, HOST, "ff02::1", bytes(8)),
    "huge advertisement": message(134, LOCAL, "ff02::1", bytes(8) + option(1400)),
    "fragment": ip(
        LOCAL, "ff02::1", 44, bytes([58, 0, 0, 1, 0, 0, 0, 9, 135]) + bytes(23), hops=255
    ),
}


@pytest.mark.parametrize("name", REAL | FAKE)
def test_what_passes_when_nothing_else_does(name):
    data, limiter = (REAL | FAKE)[name], Bench("ratelimiter", rate="1pps")
    assert len(limiter.run(frame(), data, at=5)) == 1 + (name in REAL)
    for kind in ("classifier", "firewall"):
        for backward in (False, True):
            assert Bench(kind, default="drop").passes(data, backward) == (name in REAL)


@pytest.mark.parametrize("name", ["solicitation", "ARP with padding"])
def test_a_flood_of_it_counts_towards_the_rate(name):
    limiter = Bench("ratelimiter", rate="100pps")
    assert [len(limiter.run(*[REAL[name]] * 500, at=at)) for at in (5, 5, 6)] == [110, 0, 110]
