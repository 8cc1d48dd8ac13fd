import contextlib
import struct

import pytest

from coco_elements.protocol.plan import ChainPlan
from coco_elements.protocol.pod_tunnel import PING, PONG
from testbed.cores import element, route, udp_socket, until
from testbed.packets import checksum, frame, ip
from testbed.stand_in_pods import StandInPods

WALL, LOGGER = element("wall", "firewall"), element("flows", "logger")


@pytest.fixture
def pods():
    with contextlib.closing(StandInPods()) as made:
        yield made


def path(pods, epoch, *steps):
    return route(epoch, (pods.ingress, "a"), *steps, (pods.egress, "a"))


def test_each_of_many_pods_gets_its_own_frames_back(start_cores, pods):
    group, attached = start_cores("ab"), [pods.pod(number) for number in range(4096)]
    group.run(path(pods, 1, (WALL, "ab")), pods={"c": attached})
    some = attached[::41]
    for backward in (False, True):
        sent = [pods.send(pod, backward=backward) for pod in some]
        assert [pods.receive(pod, backward) for pod in some] == [inner[12:] for inner in sent]
    assert group.drain() == (200, 200, 0, {})


def test_a_datagram_needs_the_address_and_the_whole_key_of_a_pod(start_cores, pods):
    group, pod, other = start_cores("a"), pods.pod(0), pods.pod(1)
    group.run(path(pods, 1, (LOGGER, "a")), pods={"c": [pod, other]})
    good, target = pods.datagram(pod, frame(str(pod.address)))
    wrong = [good[:at] + bytes([good[at] ^ 4]) + good[at + 1 :] for at in (4, 5, 6, *range(14, 20))]
    for data in (*wrong, b"", good[:21]):
        pods.socket(pod).sendto(data, target)
    pods.socket(other).sendto(good, target)
    pods.socket(pods.pod(2)).sendto(good, target)
    for inner in (frame(str(other.address)), frame("192.0.2.9"), bytes(14)):
        pods.socket(pod).sendto(*pods.datagram(pod, inner))
    last = pods.send(pod)
    assert pods.receive(pod) == last[12:]
    assert group.drain() == (17, 1, 0, {"not_attached": 13, "wrong_address": 3})


def test_a_ping_is_answered_and_is_no_packet_of_the_chain(start_cores, pods):
    group = start_cores("a")
    group.run(path(pods, 1, (LOGGER, "a")))
    with udp_socket() as agent:
        agent.sendto(PING, ("127.0.0.1", pods.ingress.listen_port))
        assert agent.recv(100) == PONG
    assert group.drain() == (0, 0, 0, {})


@pytest.mark.parametrize("before", [b"", b"\1", b"\4\2", b"\1\3\3\7"])
@pytest.mark.parametrize(("offered", "passed"), [(1460, 1410), (536, 536)])
def test_a_syn_offers_no_more_than_fits_the_tunnel(start_cores, pods, before, offered, passed):
    group, pod = start_cores("a"), pods.pod(0)
    group.run(path(pods, 1, (LOGGER, "a")), pods={"c": [pod]})

    def syn(size):
        options = (before + struct.pack("!BBH", 2, 4, size)).ljust(8, b"\0")
        body = struct.pack("!HHIIBBH4x", 1000, 80, 0, 0, 7 << 4, 2, 9) + options
        pseudo = pod.address.packed + bytes([192, 0, 2, 1]) + struct.pack("!HH", 6, len(body))
        body = body[:16] + checksum(pseudo + body).to_bytes(2) + body[18:]
        return ip(str(pod.address), "192.0.2.1", "tcp", body)

    pods.socket(pod).sendto(*pods.datagram(pod, syn(offered)))
    assert pods.receive(pod) == syn(passed)[12:]


@pytest.mark.parametrize(("leaving", "staying"), [(0, 1), (1, 0)])
def test_a_pod_that_leaves_takes_only_its_own_flows_along(start_cores, pods, leaving, staying):
    group, old, stays = start_cores("ab"), pods.pod(leaving, "old"), pods.pod(staying, "stays")
    chain = ChainPlan(name="c", route=path(pods, 1, (WALL, "ab"), (LOGGER, "a")))
    group.run(chain.route, pods={"c": [old, stays]})
    for pod, peer, ports in ((old, stays, (1, 2)), (stays, old, (2, 1)), (stays, old, (3, 4))):
        pods.send(pod, peer.address, ports=ports)
        pods.receive(pod)

    new = pods.pod(leaving, "new")
    group.push(chain, pods={"c": [new, stays]})
    for ports in ((2, 1), (3, 4)):
        reply = pods.send(stays, old.address, backward=True, ports=ports)
        assert pods.receive(stays, backward=True) == reply[12:]
    pods.send(new, stays.address, backward=True, ports=(1, 2))
    until(lambda: group.totals()[3] == {"denied": 1})
    assert {report.epoch for report in group.chains().values()} == {1}
    assert group.flow_records()[0]["pod"] == "old"


def test_pods_outlast_a_handover_a_plan_without_them_and_a_restart(start_cores, pods):
    group, pod = start_cores("ab"), pods.pod(0)
    first, second = path(pods, 1, (WALL, "a")), path(pods, 2, (WALL, "b"))
    group.run(first, pods={"c": [pod]})
    pods.send(pod)
    pods.receive(pod)
    group.push(ChainPlan(name="c", route=second, previous=first))
    until(lambda: group.settled(second))
    group.run(second)
    digest = group["a"].report().pods
    group["a"].stop(kill=True)
    group["a"].start()
    group["a"].wait()
    until(lambda: group["a"].report().pods == digest)
    reply = pods.send(pod, backward=True)
    assert pods.receive(pod, backward=True) == reply[12:]
