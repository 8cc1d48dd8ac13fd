"""An interface port on one end of a veth pair, in a network namespace of the test's own."""

import random
import socket

import pytest

from coco_elements.ports.base import StageCounters
from coco_elements.ports.interface import InterfacePort
from coco_elements.protocol.plan import InterfacePlan
from coco_elements.sdk.headers import Parser
from testbed.cluster.shell import run
from testbed.packets import frame, ip, segment
from tests.support import network_namespace, segmentation
from tests.support.elements import parsed

V4, V6 = ("10.0.0.1", "10.0.0.2"), ("fd00::1", "fd00::2")
MTU, LAST = 1400, frame(*V4, "udp", payload=b"the last frame")


@pytest.fixture
def peer():
    """A packet socket on the other end of the interface `port`."""
    if reason := network_namespace.unmet_requirement("ip", "ethtool"):
        pytest.skip(reason)
    with network_namespace.create() as namespace, namespace.entered():
        commands = [f"link add port mtu {MTU} type veth peer name peer mtu {MTU}"]
        for name in ("port", "peer"):
            commands += [f"link set {name} addrgenmode none", f"link set {name} up"]
        run("ip", "-batch", "-", input="\n".join(commands))
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as made:
            made.setsockopt(socket.SOL_SOCKET, 33, 8 << 20)  # SO_RCVBUFFORCE
            made.bind(("peer", 3))
            made.settimeout(60)
            yield made


@pytest.fixture
def port(peer):
    plan = InterfacePlan(name="port", mtu=MTU)
    opened = InterfacePort("c", plan, StageCounters(), Parser())
    opened.configure(plan, [0])
    yield opened
    opened.close()


def sent(port, peer, *frames):
    port.send(parsed(*frames, LAST))
    return list(iter(lambda: peer.recv(70_000), LAST))


def large(pair=V4, size=64_000, **more):
    return frame(*pair, payload=random.Random(size).randbytes(size), seq=(1 << 32) - 2000, **more)


def cut(*frames):
    return segmentation.cut(*frames, mtu=MTU)[0]


@pytest.mark.parametrize("pair", [V4, V6])
def test_a_large_tcp_frame_leaves_whole_with_its_checksum_unfinished(port, peer, pair):
    assert sent(port, peer, large(pair)) == [large(pair, finished=False)]
    assert (port.counters.sent, port.counters.drops) == (2, {})


@pytest.mark.parametrize("pair", [V4, V6])
@pytest.mark.parametrize("flags", [0x10, 0x99], ids=["ACK", "CWR, PSH and FIN"])
@pytest.mark.parametrize("size", [1340, 1341, 1361, 2720, 64_000])
def test_without_offloads_the_kernel_makes_the_same_segments_as_the_port(
    port, peer, pair, flags, size
):
    run("ethtool", "-K", "port", "tx", "off")
    frames = frame(), large(pair, size, flags=flags), frame(*V6, "udp"), large(size=5000)
    assert sent(port, peer, *frames) == cut(*frames)


def test_the_port_still_splits_what_the_kernel_cannot(port, peer):
    datagram = ip(*V4, "udp", segment(*V4, "udp", 1, 2, bytes(5000)))
    padded, forbidden = large(size=5000) + bytes(3), ip(*V6, "udp", bytes(5000))
    *pieces, whole = sent(port, peer, datagram, padded, forbidden, large())
    assert (pieces, whole) == (cut(datagram, padded), large(finished=False))
    assert port.counters.drops == {"too_big": 1}
    # The peer's kernel takes the tag off.
    untagged = [piece[:12] + piece[16:] for piece in cut(large(vlans=1))]
    assert sent(port, peer, large(vlans=1)) == untagged


def test_segments_that_would_exceed_the_interfaces_mtu_are_counted(port, peer):
    run("ip", "link", "set", "port", "mtu", "1300")
    assert sent(port, peer, large()) == []
    assert port.counters.drops == {"send_failed": 1}


def test_frames_are_received_as_they_are_after_a_large_one_was_sent(port, peer):
    peer.send(frame())
    assert len(sent(port, peer, large())) == 1
    assert list(port.receive().frames()) == [frame()]


def received(port):
    frames = []
    while batch := port.receive():
        frames += batch.frames()
    return frames


def test_frames_keep_their_order_and_tags_whether_or_not_they_fit_a_slot_of_the_ring(port, peer):
    for name in ("port", "peer"):
        run("ip", "link", "set", name, "mtu", "9000")
    sizes = [0, 1900, 1990, 8000, 5, 3000] * 50
    frames = [frame(sport=n, payload=bytes(size), vlans=n % 3) for n, size in enumerate(sizes)]
    for _ in range(20):  # more than once round the ring
        for start in range(0, len(frames), 30):
            for data in frames[start : start + 30]:
                peer.send(data)
            assert received(port) == frames[start : start + 30]


@pytest.mark.parametrize("size", [0, 8000], ids=["in the ring", "in the socket"])
def test_frames_that_find_no_room_are_counted(port, peer, size):
    for name in ("port", "peer"):
        run("ip", "link", "set", name, "mtu", "9000")
    data = frame(payload=bytes(size))
    for _ in range(5000):
        peer.send(data)
    count = len(received(port))
    assert 0 < count == 5000 - port.overflow() < 5000


def test_without_an_mtu_of_its_own_the_port_follows_the_interfaces(port, peer):
    port.configure(InterfacePlan(name="port", follows_mtu=True), [0])
    datagram = frame(protocol="udp", payload=bytes(1450))
    assert len(sent(port, peer, datagram)) == 2
    for name in ("port", "peer"):
        run("ip", "link", "set", name, "mtu", "1500")
    port.expire(0)
    assert sent(port, peer, datagram) == [datagram]
