"""Links and their channels between real cores."""

import contextlib
import socket
from itertools import pairwise

import pytest

from coco_elements.protocol.plan import ChainPlan, GeneratorPlan
from coco_elements.runtime.links import framing
from coco_elements.runtime.links.channel import MOST_CHANNELS
from testbed.cores import TOKEN, element, route, until
from tests.support.cores import connections_to, frozen, reordered, rings_of, unread_bytes

SOURCE, SINK, LOG = GeneratorPlan(pps=5000), GeneratorPlan(), element("log", "logger")


def channels_to(core):
    """How many channels a core reads, if one peer sends to it."""
    return max(0, connections_to(core) - 1) or rings_of(core)


def test_cores_of_one_machine_share_memory_unless_told_not_to(start_cores, link_flags):
    pool = start_cores("ab", *link_flags)
    pool.run(route(1, (SOURCE, "a"), (LOG, "b"), (SINK, "a")))
    expected = [(0, 2) if link_flags else (2, 0)] * 2
    until(lambda: [(rings_of(core), connections_to(core)) for core in pool.running()] == expected)
    before = pool.totals()[1]
    until(lambda: pool.totals()[1] > before + 1000)
    packets_in, packets_out, _, drops = pool.drain()
    assert (packets_out, drops, reordered(pool)) == (packets_in, {}, 0)


def test_lanes_beyond_the_limit_of_channels_use_the_link(start_cores, link_flags):
    pool, names = start_cores("ab", *link_flags), [f"c{n}" for n in range(MOST_CHANNELS + 3)]
    slow = route(1, (GeneratorPlan(pps=20), "a"), (SINK, "b"))
    pool.push(*(ChainPlan(name=name, route=slow) for name in names))
    for packets in (1, 10):
        until(lambda n=packets: all(c.packets_out >= n for c in pool["b"].report().chains.values()))
        until(lambda: channels_to(pool["b"]) == MOST_CHANNELS)


def test_the_channels_of_old_routes_are_closed(start_cores, link_flags):
    pool = start_cores("ab", *link_flags)
    routes = [route(n, (SOURCE, "a"), (LOG, "ab"[n % 2]), (SINK, "b")) for n in range(1, 8)]
    pool.run(routes[0])
    for old, new in pairwise(routes):
        until(lambda: channels_to(pool["b"]) == 1)
        pool.push(ChainPlan(name="c", route=new, previous=old))
        until(lambda new=new: pool.settled(new))
    until(lambda: channels_to(pool["b"]) == 1)
    packets_in, packets_out, _, drops = pool.drain()
    assert (packets_out, drops, reordered(pool)) == (packets_in, {}, 0)


def test_what_a_dead_receiver_had_not_taken_is_counted(start_cores, link_flags):
    pool = start_cores("ab", *link_flags)
    pool.run(route(1, (SOURCE, "a"), (SINK, "b")))
    until(lambda: pool.totals()[1] > 1000)
    with frozen(pool["b"].process):
        until(lambda: pool["a"].report().chains["c"].queued > 500)
        pool["b"].stop(kill=True)
    assert until(lambda: pool.totals()[3])["link_lost"] > 0


def test_a_stuck_lane_keeps_its_tcp_window_open(start_cores):
    """Linux would otherwise end the connection after a while, and with it the link."""
    pool = start_cores("abc", "--tcp-links")
    pool["c"].stop()
    source = GeneratorPlan(pps=20_000, packet_size=1400)
    pool.push(ChainPlan(name="c", route=route(1, (source, "a"), (LOG, "b"), (SINK, "c"))))
    until(lambda: pool.totals()[3]["overload"])
    until(lambda: unread_bytes(pool["b"]) == [0, 0])


def ask(stack, core, kind, lane, body):
    """Opens a connection with one message. Returns it if the core has welcomed it."""
    connection = stack.enter_context(
        socket.create_connection(("127.0.0.1", core.ports["link"]), 10)
    )
    connection.sendall(framing.head(kind, lane, len(body)) + body)
    return connection if connection.recv(1000)[:1] == bytes([framing.Kind.WELCOME]) else None


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


def test_a_channel_needs_the_token_and_a_link_and_ends_with_that_link(start_cores, stack):
    pool, lane = start_cores("a"), framing.Lane("c")
    proof = framing.proof(TOKEN, "peer", "a")

    def channel(body=proof + b"peer"):
        return ask(stack, pool["a"], framing.Kind.CHANNEL, lane, body)

    assert not channel()
    link = ask(stack, pool["a"], framing.Kind.HELLO, framing.Lane("", stage="peer"), proof)
    for wrong in (framing.proof("other", "peer", "a") + b"peer", proof + b"\xff", b""):
        assert not channel(wrong)
    channels = [channel() for _ in range(MOST_CHANNELS)]
    assert all(channels)
    assert not channel()
    link.close()
    assert {each.recv(1) for each in channels} == {b""}
