"""Links through shared memory: the ring by itself, and between real cores."""

import contextlib
import os
import random
import select

import pytest

from coco_elements.protocol.plan import ChainPlan, GeneratorPlan
from coco_elements.runtime.links.framing import WINDOW_BYTES, WINDOW_PACKETS
from coco_elements.runtime.links.ring import RingReader, RingWriter
from coco_elements.runtime.links.sender import MOST_RINGS
from testbed.cores import element, route, until
from testbed.packets import frame
from tests.support.cores import frozen, reordered, rings_of
from tests.support.elements import parsed

SOURCE, SINK, LOG = GeneratorPlan(pps=5000), GeneratorPlan(), element("log", "logger")


@pytest.fixture
def ring():
    with (
        contextlib.closing(RingWriter()) as writer,
        contextlib.closing(RingReader([os.dup(fd) for fd in writer.fds])) as reader,
    ):
        yield writer, reader


def test_frames_of_any_size_keep_their_order_and_marks_while_the_ring_wraps(ring):
    (writer, reader), chance, written = ring, random.Random(1), 0
    while written < 5 * WINDOW_BYTES:
        sizes = [chance.choice([0, 1, 7, 1400, 65_000]) for _ in range(chance.randrange(1, 12))]
        frames = [frame()[:54] + chance.randbytes(size) for size in sizes]
        batch = parsed(*frames)
        batch.packets["mark"], batch.weight = range(len(frames)), 1.5
        assert writer.write(batch) == len(frames)
        found = reader.read("c")
        reader.confirm(len(found))
        assert list(found.frames()) == frames
        assert (found.packets["mark"].tolist(), found.weight) == (list(range(len(frames))), 1.5)
        assert writer.progress() == (len(frames), len(frames))
        written += batch.size


def test_credit_returns_only_when_the_receiver_has_taken_the_packets(ring):
    (writer, reader), batch = ring, parsed(*[frame()] * (WINDOW_PACKETS + 1))
    assert writer.write(batch) == WINDOW_PACKETS
    writer.ask_for_room()
    count = len(reader.read("c"))
    assert (writer.write(batch), select.select([writer.room_fd], [], [], 0)[0]) == (0, [])
    reader.confirm(count)
    assert select.select([writer.room_fd], [], [], 0)[0]
    assert writer.write(batch) == count


def test_a_record_that_makes_no_sense_breaks_the_ring_and_not_the_reader(ring):
    writer, reader = ring
    writer.write(parsed(frame()))
    os.pwrite(writer.fds[0], b"\x7f" * 64, 4096)
    assert (reader.read("c"), reader.broken) == (None, True)


def test_memory_that_its_sender_could_shrink_is_refused(ring):
    unsealed = os.memfd_create("test")
    os.ftruncate(unsealed, os.fstat(ring[0].fds[0]).st_size)
    with pytest.raises(ValueError, match="wrong size"):
        RingReader([unsealed, os.eventfd(0), os.eventfd(0)])


def test_cores_of_one_machine_share_memory_unless_told_not_to(start_cores, link_flags):
    pool = start_cores("ab", *link_flags)
    pool.run(route(1, (SOURCE, "a"), (LOG, "b"), (SINK, "a")))
    until(lambda: pool.totals()[1] > 1000)
    assert [rings_of(core) for core in pool.running()] == [0 if link_flags else 2] * 2
    packets_in, packets_out, _, drops = pool.drain()
    assert (packets_out, drops, reordered(pool)) == (packets_in, {}, 0)


def test_lanes_beyond_the_limit_of_rings_use_the_socket(start_cores):
    pool, names = start_cores("ab"), [f"c{number}" for number in range(MOST_RINGS + 3)]
    slow = route(1, (GeneratorPlan(pps=20), "a"), (SINK, "b"))
    pool.push(*(ChainPlan(name=name, route=slow) for name in names))
    until(lambda: all(chain.packets_out for chain in pool["b"].report().chains.values()))
    assert rings_of(pool["a"]) == MOST_RINGS


def test_what_a_dead_receiver_had_not_taken_is_counted(start_cores, link_flags):
    pool = start_cores("ab", *link_flags)
    pool.run(route(1, (SOURCE, "a"), (SINK, "b")))
    until(lambda: pool.totals()[1])
    with frozen(pool["b"].process):
        until(lambda: pool["a"].report().chains["c"].queued > 500)
        pool["b"].stop(kill=True)
    assert until(lambda: pool.totals()[3])["link_lost"] > 0
