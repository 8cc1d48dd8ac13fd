"""An interface port on one end of a veth pair, in a network namespace of the test's own."""

import contextlib
import random
import socket
import sys

import pytest

from coco_elements.ports.base import StageCounters
from coco_elements.ports.interface import InterfacePort
from coco_elements.protocol.plan import InterfacePlan
from coco_elements.sdk.headers import Parser
from testbed.cluster.shell import run
from testbed.cores import until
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
def open_port(peer):
    with contextlib.ExitStack() as stack:

        def open_one(buckets=(0,), **settings):
            plan = InterfacePlan(name="port", mtu=MTU, **settings)
            opened = InterfacePort("c", plan, StageCounters(), Parser())
            stack.callback(opened.close)
            opened.configure(plan, list(buckets))
            return opened

        yield open_one


@pytest.fixture
def port(open_port):
    return open_port()


@pytest.fixture
def xdp_port(open_port):
    opened = open_port(xdp=True)
    if "kernel refuses" in (opened.io_message or ""):
        pytest.skip(opened.io_message)
    assert (opened.io_mode, opened.io_message) == ("XDP", None)
    return opened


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


def test_xdp_keeps_the_order_and_the_bytes_of_frames_and_sends_large_ones_whole(xdp_port, peer):
    frames = [frame(sport=n, payload=random.Random(n).randbytes(n * 4)) for n in range(330)]
    for _ in range(30):  # more than once round both rings
        for data in frames:
            peer.send(data)
        assert received(xdp_port) == frames
    assert xdp_port.overflow() == 0
    assert sent(xdp_port, peer, large()) == [large(finished=False)]


def test_xdp_completes_a_checksum_that_the_sender_left_unfinished(xdp_port, peer):
    peer.send(frame(payload=b"data", finished=False))
    assert received(xdp_port) == [frame(payload=b"data")]


def test_frames_that_find_no_room_under_xdp_are_counted(xdp_port, peer):
    data = frame()
    for _ in range(2):
        for _ in range(5000):
            peer.send(data)
        assert (len(received(xdp_port)), xdp_port.overflow()) == (4096, 904)


def test_a_second_port_takes_the_frames_over_from_one_that_has_xdp(xdp_port, open_port, peer):
    second = open_port(xdp=True)
    assert second.io_mode == "PacketRing"
    assert "another program uses XDP" in second.io_message
    xdp_port.configure(xdp_port.plan, [])
    peer.send(frame())
    assert (received(xdp_port), received(second)) == ([], [frame()])


def test_an_interface_that_xdp_no_longer_suits_is_opened_again_with_a_ring(xdp_port, open_port):
    assert not xdp_port.is_stale()
    run("ip", "link", "set", "port", "mtu", "1800")
    assert xdp_port.is_stale()
    again = open_port(xdp=True)
    assert (again.io_mode, again.is_stale()) == ("PacketRing", False)
    assert "MTU is 1800, and may be at most 1770" in again.io_message


def test_xdp_is_not_used_on_an_interface_with_several_queues(open_port):
    run("ip", "link", "del", "port")
    run("ip", "link", "add", "port", "numrxqueues", "4", "type", "veth")
    opened = open_port(xdp=True)
    assert opened.io_mode == "PacketRing"
    assert "has 4 receive queues" in opened.io_message


def test_without_the_capabilities_for_xdp_the_port_uses_a_ring_and_names_them(peer):
    script = """
from coco_elements.ports import base, interface
plan = interface.InterfacePlan(name="port", xdp=True)
port = interface.InterfacePort("c", plan, base.StageCounters(), interface.Parser())
print(port.io_mode, port.io_message)
"""
    dropped = "--bounding-set=-bpf,-sys_admin,-net_admin"
    said = run("setpriv", dropped, sys.executable, "-c", script).stdout
    assert said.startswith("PacketRing XDP is not in use")
    assert "needs the capabilities BPF, NET_ADMIN and IPC_LOCK" in said


@pytest.mark.parametrize("xdp", [False, True])
def test_a_port_receives_whenever_its_interface_is_up(open_port, peer, xdp):
    run("ip", "link", "set", "port", "down")
    opened = open_port(xdp=xdp)
    for _ in range(2):
        run("ip", "link", "set", "port", "up")
        until(lambda: "state UP" in run("ip", "link", "show", "peer").stdout)
        peer.send(frame())
        assert received(opened) == [frame()]
        run("ip", "link", "set", "port", "down")
