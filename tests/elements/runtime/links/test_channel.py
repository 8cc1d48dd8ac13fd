"""Both kinds of channel by themselves, with real shared memory and real TCP connections."""

import contextlib
import os
import random
import socket
import struct

import pytest

from coco_elements.runtime.links.channel import LONGEST_FRAME, RECORD
from coco_elements.runtime.links.framing import WINDOW_BYTES, WINDOW_PACKETS
from coco_elements.runtime.links.ring import RingReader, RingWriter
from coco_elements.runtime.links.tcp_channel import TcpReader, TcpWriter
from coco_elements.runtime.poller import EDGES, READ, Poller
from testbed.cores import until
from testbed.packets import frame
from tests.support.elements import parsed


@pytest.fixture
def poller():
    with contextlib.closing(Poller()) as poller:
        yield poller


@pytest.fixture
def connection():
    """The sender's socket is small, so that it takes only part of a large batch."""
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as near,
        server.accept()[0] as far,
    ):
        near.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        near.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 100_000)
        yield near, far


@pytest.fixture(params=["ring", "TCP"])
def channel(request, poller, connection):
    if request.param == "ring":
        writer = RingWriter()
        reader = RingReader([os.dup(fd) for fd in writer.fds])
        poller.watch(writer.room_fd, READ | EDGES, lambda _: None)
    else:
        writer, reader = TcpWriter(connection[0], poller), TcpReader(connection[1])
    with contextlib.closing(writer), contextlib.closing(reader):
        yield writer, reader


def next_batch(reader, poller):
    return until(lambda: poller.handle(poller.wait(0)) or reader.read("c"))


def test_frames_of_any_size_keep_their_order_and_marks_while_the_memory_is_reused(channel, poller):
    (writer, reader), chance, written, sent, taken = channel, random.Random(1), 0, 0, 0
    while written < 5 * WINDOW_BYTES:
        sizes = [chance.choice([0, 1, 7, 1400, 65_000]) for _ in range(chance.randrange(1, 8))]
        sizes += [LONGEST_FRAME - 54] if chance.random() < 0.1 else []
        frames = [frame()[:54] + chance.randbytes(size) for size in sizes]
        batch, found, marks = parsed(*frames), [], []
        batch.packets["mark"], batch.weight = range(len(frames)), 1.5
        assert writer.write(batch) == len(frames)
        if chance.random() < 0.3:
            writer.ask_for_room()
        while len(found) < len(frames):
            part = next_batch(reader, poller)
            reader.confirm(len(part))
            found, marks = found + list(part.frames()), marks + part.packets["mark"].tolist()
            assert part.weight == 1.5
        assert (found, marks) == (frames, list(range(len(frames))))
        written, sent = written + batch.size, sent + len(frames)

    def all_taken():
        nonlocal taken
        poller.handle(poller.wait(0))
        taken += writer.progress()[1]
        return taken == sent

    until(all_taken)


def test_credit_returns_only_when_the_receiver_has_taken_the_packets(channel, poller):
    (writer, reader), batch = channel, parsed(*[frame()] * (WINDOW_PACKETS + 1))
    assert writer.write(batch) == WINDOW_PACKETS
    writer.ask_for_room()
    until(
        lambda: poller.handle(poller.wait(0)) or reader.receive() or reader.waiting_bytes > 180_000
    )
    count = len(reader.read("c"))
    assert (writer.write(batch), writer.progress()) == (0, (WINDOW_PACKETS, 0))
    reader.confirm(count)
    assert until(lambda: [fd for fd, events in poller.wait(0) if events & READ]) == [writer.room_fd]
    assert writer.write(batch) == count


def test_the_last_packets_are_confirmed_without_a_request(channel, poller):
    writer, reader = channel
    for _ in range(3):
        writer.write(parsed(frame()))
        reader.confirm(len(next_batch(reader, poller)))
    taken = []
    until(lambda: taken.append(writer.progress()[1]) or sum(taken) == 3)


def test_records_may_arrive_a_byte_at_a_time(connection):
    (near, far), packet = connection, frame()
    reader = TcpReader(far)
    record = struct.pack("qqqq", 0, 7, len(packet), 1 << 20) + packet + bytes(-len(packet) % 8)
    for count, byte in enumerate(record[:-1], 1):
        near.send(bytes([byte]))
        until(lambda count=count: reader.receive() or reader.waiting_bytes == count)
        assert reader.read("c") is None
    near.send(record[-1:])
    batch = until(lambda: reader.read("c"))
    assert (list(batch.frames()), batch.packets["mark"].tolist()) == ([packet], [7])


def test_answers_may_arrive_in_pieces(connection, poller):
    (near, far), taken = connection, []
    writer = TcpWriter(near, poller)
    writer.write(parsed(frame(), frame()))
    answers = struct.pack("qq", *[RECORD << 32 | 1] * 2)
    for piece, expected in ((answers[:11], 1), (answers[11:], 2)):
        far.send(piece)
        until(
            lambda expected=expected: taken.append(writer.progress()[1]) or sum(taken) == expected
        )
    assert not writer.broken


@pytest.mark.parametrize(
    "record",
    [b"\x7f" * RECORD, struct.pack("qqqq", 0, 0, 8, 0), struct.pack("qqqq", 0, 0, 8, -1)],
    ids=["too long", "no weight", "negative weight"],
)
def test_an_invalid_record_breaks_the_connection_and_not_the_reader(connection, record):
    reader = TcpReader(connection[1])
    connection[0].send(record + bytes(8))
    until(lambda: reader.read("c") or reader.broken)
    assert (reader.read("c"), reader.broken) == (None, True)


@pytest.mark.parametrize("answer", [2, WINDOW_BYTES << 32 | 1, -1])
def test_an_answer_for_more_than_was_sent_breaks_the_connection(connection, poller, answer):
    writer = TcpWriter(connection[0], poller)
    writer.write(parsed(frame()))
    assert writer.progress() == (1, 0)
    connection[1].send(struct.pack("q", answer))
    until(lambda: writer.progress() != (0, 0) or writer.broken)
    assert writer.broken
