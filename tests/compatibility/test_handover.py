"""A core of a release and a core of the working tree carry a chain together, as in an upgrade."""

import contextlib
import os
from itertools import pairwise
from unittest import mock

from coco_elements.protocol.plan import ChainPlan
from testbed import release
from testbed.cores import Core, CoreGroup, element, route, until
from testbed.packets import ends, frame
from tests.support.tunnel_peer import TunnelPeer

OLD, NEW, BOTH = "o", "n", "on"
SERVICE = {"address": "192.0.2.100", "backends": ["192.0.2.11", "192.0.2.12"]}
ELEMENTS = (
    element("log", "logger"),
    element("firewall", "firewall"),
    element("nat", "nat"),
    element("balancer", "loadbalancer", **SERVICE),
)
REQUESTS = [frame(dst=SERVICE["address"], sport=port) for port in range(2000, 2040)]


def one_of_each(folder, commit):
    pool = CoreGroup(folder, "")
    with mock.patch.dict(os.environ, release.environment(commit)):
        pool.cores[OLD] = Core(OLD, folder)
    pool.cores[NEW] = Core(NEW, folder)
    for core in pool.cores.values():
        core.wait()
    return pool


def exchange(sender, receiver, frames):
    """Sends one frame at a time, so that replicas cannot change their order."""
    arrived = []
    for data in frames:
        sender.send(data)
        arrived.append(receiver.receive())
    return arrived


def test_connections_survive_handovers_in_both_directions(recorded, tmp_path):
    client, server = TunnelPeer(100), TunnelPeer(200)
    with (
        contextlib.closing(client.socket),
        contextlib.closing(server.socket),
        one_of_each(tmp_path, recorded.name) as pool,
    ):
        routes = [
            route(epoch, (client.plan, OLD), *((e, cores) for e in ELEMENTS), (server.plan, NEW))
            for epoch, cores in enumerate((OLD, NEW, BOTH, OLD), 1)
        ]
        pool.run(routes[0])
        translated = exchange(client, server, REQUESTS)
        answers = [
            frame(target, source, "tcp", target_port, source_port)
            for source, target, source_port, target_port in map(ends, translated)
        ]
        for old, new in pairwise(routes):
            pool.push(ChainPlan(name="c", route=new, previous=old))
            until(lambda old=old, new=new: pool.settled(new, also=old))
            # The answers go first, since only a flow that is known lets one through.
            returned = exchange(server, client, answers)
            assert [ends(data) for data in returned] == [
                (SERVICE["address"], "10.0.0.1", 80, ends(data)[2]) for data in REQUESTS
            ]
            assert exchange(client, server, REQUESTS) == translated
        assert pool.drain()[3] == {}
        counts = [(record["packets"], record["replyPackets"]) for record in pool.flow_records()]
        assert counts == [(4, 3)] * len(REQUESTS)
