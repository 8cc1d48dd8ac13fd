"""Records each stateful type's flow state, and how the release goes on from that state.

Each scenario sends traffic through a bench, and returns the packets that are to follow a handover.
"""

from testbed.packets import answer, arp, ends, error_about, frame, ping
from tests.compatibility.support import files, flows

SYN, ACK = 0x02, 0x10
START = 1_800_000_000
CLIENTS = [{"src": f"10.0.0.{n}", "sport": 40000 + 7 * n} for n in range(1, 7)]
VIRTUAL = "192.0.2.100"


def _step(data, backward=False, after=1):
    return {"frame": data.hex(), "backward": backward, "at": START + after}


def _reply(data, **more):
    source, target, source_port, target_port = ends(data)
    protocol = {6: "tcp", 17: "udp"}[data[23]]
    return frame(target, source, protocol, target_port, source_port, **more)


def _connect(bench, **flow):
    """Completes a TCP handshake, and returns its first packet as that left the element."""
    (sent,) = bench.run(frame(**flow, flags=SYN), at=START)
    assert bench.run(_reply(sent, flags=SYN | ACK), backward=True, at=START)
    assert bench.run(frame(**flow), at=START)
    return sent


def _connections(bench, target="198.51.100.7"):
    steps = []
    for client in CLIENTS:
        sent = _connect(bench, **client, dst=target)
        steps += [
            _step(_reply(sent, payload=b"answer"), backward=True),
            _step(frame(**client, dst=target, payload=b"question")),
        ]
    return steps


def _datagrams(bench):
    (sent,) = bench.run(frame(dst="198.51.100.8", protocol="udp", payload=b"query"), at=START)
    (echo,) = bench.run(ping("10.0.0.1", "198.51.100.8", 77), at=START)
    source, target, identifier, _ = ends(echo)
    answers = _reply(sent), error_about(sent, "198.51.100.1")
    answers += (ping(target, source, identifier, reply=True),)
    return [_step(data, backward=True) for data in answers]


def _both_families(bench):
    bench.run(frame("2001:db8::1", "2001:db8::2", "udp", 5000, 53, b"query", vlans=1), at=START)
    reply = frame("2001:db8::2", "2001:db8::1", "udp", 53, 5000, b"answer", vlans=1)
    return [*_connections(bench), *_datagrams(bench), _step(reply, backward=True)]


def _nat(bench):
    """The NAT also learns its next hop's MAC, which is part of its state."""
    steps = [*_connections(bench), *_datagrams(bench)]
    bench.run(arp(1, b"\x02" * 6, "10.0.0.1", "10.0.0.254"))
    routed = bench.emitted.pop()[0][6:12] + frame(dst="198.51.100.9")[6:]
    bench.run(routed)
    bench.run(answer(bench.emitted.pop()[0], bytes.fromhex("02aabbccddee")), backward=True)
    return [*steps, _step(routed)]


def _balancer(bench):
    return _connections(bench, VIRTUAL)


def _analyzer(bench):
    """One flow has matched already, and another stops in the middle of the signature."""
    bench.run(frame(sport=1, payload=b"GET /etc/passwd", seq=100), at=START)
    bench.run(frame(sport=2, payload=b"GET /etc/", seq=100), at=START)
    bench.run(frame(sport=3, payload=b"GET /home/", seq=100), at=START)
    later = (1, b"harmless", 115), (2, b"passwd", 109), (3, b"passwd", 110)
    return [_step(frame(sport=port, payload=data, seq=seq)) for port, data, seq in later]


def _limiter(bench):
    """Of a burst of ten packets, three are left one way and eight the other."""
    bench.run(*[frame()] * 7, at=START)
    bench.run(*[frame()] * 2, backward=True, at=START)
    return [_step(frame(), backward, after=0) for backward in (False, True) for _ in range(10)]


def _quota(bench):
    bench.run(*[frame(payload=bytes(100))] * 2)
    return [_step(frame(payload=bytes(100)))] * 3


def _redirect(bench):
    steps = [_step(arp(1, b"\x02" * 6, "10.0.0.1", "10.0.0.99"))]
    for client in CLIENTS:
        first = frame(**client, flags=SYN)
        bench.run(first)
        bench.run(_reply(first, flags=SYN | ACK), backward=True)
        bench.run(frame(**client, payload=b"first"))
        steps.append(_step(frame(**client, payload=b"second")))
    return [*steps, _step(frame(sport=9, payload=b"too early"))]


_BACKENDS = ["192.0.2.11:8080", "192.0.2.12:8080", {"address": "192.0.2.13", "weight": 2}]
SCENARIOS = {
    "firewall": ({}, _both_families),
    "nat": ({"address": "192.0.2.0/30", "insideAddress": "10.0.0.254"}, _nat),
    "loadbalancer": ({"address": VIRTUAL, "port": 80, "backends": _BACKENDS}, _balancer),
    "logger": ({"payloadCrc": True}, _both_families),
    "analyzer": ({"signatures": [{"id": 1001, "text": "/etc/passwd"}]}, _analyzer),
    "ratelimiter": ({"rate": "100pps"}, _limiter),
    "quota": ({"maxBytes": 500}, _quota),
    "redirect": ({"toPort": 8080}, _redirect),
}


def record(root, folder):
    for kind, (config, scenario) in SCENARIOS.items():
        bench = flows.bench_for(kind, config, root)
        steps = scenario(bench)
        state, successor = flows.export(bench), flows.bench_for(kind, config, root)
        sample = {"config": config, "steps": steps, "adopted": flows.adopt(successor, state)}
        files.write(folder / f"flows/{kind}.json", sample | {"then": flows.play(successor, steps)})
        (folder / f"flows/{kind}.state").write_bytes(state)
