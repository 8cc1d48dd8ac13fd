"""What a ring in shared memory refuses."""

import contextlib
import os

import pytest

from coco_elements.runtime.links.ring import RingReader, RingWriter
from testbed.packets import frame
from tests.support.elements import parsed


@pytest.fixture
def ring():
    with (
        contextlib.closing(RingWriter()) as writer,
        contextlib.closing(RingReader([os.dup(fd) for fd in writer.fds])) as reader,
    ):
        yield writer, reader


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
