import random
import time
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coco_elements.sdk import state
from coco_elements.testing import Bench
from testbed.packets import ARP, frame
from tests.support.elements import marks, parsed

PASSWD = [{"id": 7, "text": "/etc/passwd"}]


def reply(**more):
    return frame("10.0.0.2", "10.0.0.1", "tcp", 80, 1000, **more)


def test_a_flow_record_counts_both_directions():
    bench = Bench("logger", payloadCrc=True)
    bench.run(frame(payload=b"ab"), reply(payload=b"xyz"), ARP, frame(payload=b"c"))
    (record,) = bench.flush()
    expected = {"src": "10.0.0.1", "dstPort": 80, "packets": 2, "bytes": 111, "replyPackets": 1}
    expected |= {"replyBytes": 57, "crc": zlib.crc32(b"abc"), "replyCrc": zlib.crc32(b"xyz")}
    assert record.items() >= expected.items()


def test_chains_with_the_same_addresses_have_their_own_flows():
    bench = Bench("logger")
    bench.run(frame("fd00::1", "fd00::2"), chain="a")
    bench.run(frame("fd00::1", "fd00::2"), frame("fd00::1", "fd00::2"), chain="b")
    bench.flush("a")
    assert [(r["src"], r["packets"]) for r in bench.flush("b")] == [("fd00::1", 1), ("fd00::1", 2)]


def test_a_full_table_is_counted_and_has_room_again_after_expiry():
    bench = Bench("logger", maxFlows=3, idleSeconds=60)
    assert len(bench.run(*(frame(sport=port) for port in range(5)))) == 5
    assert bench.element.events == {"untracked": 2}
    assert bench.element.flows.take_idle(time.monotonic() + 30) == {}
    assert len(bench.element.flows.take_idle(time.monotonic() + 61)["c"].keys) == 3
    bench.run(*(frame(sport=port) for port in range(10, 13)))
    assert [record["packets"] for record in bench.flush()] == [1, 1, 1]


@given(st.lists(st.tuples(st.lists(st.integers(0, 40), min_size=1), st.integers(0, 256))))
def test_flows_keep_their_counts_however_they_move(rounds):
    """Small tables, so that rows collide and are used again."""
    left, right = Bench("logger", maxFlows=41), Bench("logger", maxFlows=41)
    sent = [port for ports, _ in rounds for port in ports]
    for ports, buckets in rounds:
        left.run(*(frame(sport=port) for port in ports))
        for source, target, mask in ((left, right, np.arange(256) < buckets), (right, left, None)):
            data = state.encode(b"own", source.element.flows.take("c", mask))
            own, moved = state.decode(data, source.element.flows.state.dtype)
            assert own == b"own"
            assert len(target.element.flows.put("c", moved).keys) == 0
    assert {r["srcPort"]: r["packets"] for r in left.flush()} == {p: sent.count(p) for p in sent}


def test_state_of_another_version_or_layout_is_refused():
    data = state.encode(b"", Bench("logger").element.flows.take("c"))
    with pytest.raises(ValueError, match="unknown version"):
        state.decode(data.replace(b"coco-flows 1", b"coco-flows 2"), None)
    assert state.receive(Bench("nat").element, "c", data) == {"state_refused": 1}


WORDS = st.text("abc", min_size=1, max_size=5)


@given(st.lists(WORDS, max_size=5), st.lists(st.text("abc", max_size=6), min_size=1, max_size=6))
def test_a_signature_is_found_wherever_tcp_cuts_it(words, pieces):
    bench, stream = Bench("analyzer", signatures=[{"text": word} for word in words]), ""
    for piece in pieces:
        (mark,) = marks(bench, frame(payload=piece.encode(), seq=(len(stream) - 3) % (1 << 32)))
        stream += piece
        assert bool(mark) == any(word in stream for word in words)
        assert not mark or words[mark - 1] in stream


def test_only_the_flow_that_matched_is_marked():
    found = marks(
        Bench("analyzer", signatures=PASSWD),
        frame(payload=b"/etc/"),
        frame(sport=2, payload=b"passwd", seq=5),
        reply(payload=b"passwd", seq=5),
        frame(payload=b"passwd", seq=5),
        reply(),
        frame(sport=2),
    )
    assert found == [0, 0, 0, 7, 7, 0]


def test_datagrams_and_gaps_are_not_joined():
    bench = Bench("analyzer", signatures=PASSWD)
    assert marks(bench, frame(payload=b"/etc/"), frame(payload=b"passwd", seq=99)) == [0, 0]
    assert marks(bench, *(frame(protocol="udp", payload=p) for p in (b"/etc/", b"passwd"))) == [
        0,
        0,
    ]


def test_flows_start_afresh_under_other_signatures():
    bench = Bench("analyzer", signatures=PASSWD)
    bench.run(frame(payload=b"/etc/passw"), frame(sport=2, payload=b"/etc/passwd"))
    bench.hand_over(signatures=[{"text": "passwd"}])
    assert marks(bench, frame(payload=b"d", seq=10), frame(sport=2)) == [0, 0]


@pytest.mark.parametrize(("action", "left"), [("log", 21), ("drop", 1)])
def test_alerts_are_logged_at_a_bounded_rate(action, left):
    frames = [frame(sport=port, payload=b"/etc/passwd") for port in range(20)]
    (marked,) = Bench("analyzer", signatures=PASSWD).process(parsed(*frames, frame()))
    alert = Bench("alert", action=action, logsPerSecond=3)
    assert len(alert.process(marked)[0]) == left
    assert [(r["signature"], r["srcPort"]) for r in alert.records] == [(7, 0), (7, 1), (7, 2)]
    assert alert.element.events == {"alerts": 20, "unlogged": 17}
    assert alert.drops["signature"] == 21 - left


@given(
    st.lists(WORDS, min_size=1, max_size=4),
    st.lists(st.tuples(st.integers(0, 3), st.text("abc", max_size=4)), min_size=1),
)
def test_flows_in_one_batch_do_not_run_into_each_other(words, pieces):
    streams, frames, expected = [""] * 4, [], []
    for flow, piece in pieces:
        frames.append(frame(sport=flow, payload=piece.encode(), seq=len(streams[flow])))
        streams[flow] += piece
        expected.append(any(word in streams[flow] for word in words))
    bench = Bench("analyzer", signatures=[{"text": word} for word in words])
    assert [mark > 0 for mark in marks(bench, *frames)] == expected


def test_one_of_thousands_of_signatures_is_found_across_segments_and_a_handover():
    chance = random.Random(1)
    words = [chance.randbytes(chance.randrange(8, 257)) for _ in range(3000)]
    bench = Bench("analyzer", signatures=[{"hex": word.hex()} for word in words])
    chosen = sorted(range(3000), key=lambda n: -len(words[n]))[::100]
    assert not any(marks(bench, *(frame(sport=n, payload=words[n][:-1]) for n in chosen)))
    bench.hand_over()
    ends = (frame(sport=n, payload=words[n][-1:], seq=len(words[n]) - 1) for n in chosen)
    assert marks(bench, *ends) == [n + 1 for n in chosen]


def test_a_regex_stays_within_its_flow():
    bench = Bench("analyzer", signatures=[{"text": "x"}, {"id": 9, "regex": "(?i)union.*select"}])
    texts = b"UNION ", b"select", b"union all select"
    assert marks(bench, *(frame(sport=n, payload=t) for n, t in enumerate(texts))) == [0, 0, 9]
    assert marks(bench, frame(sport=0, payload=b"select", seq=6)) == [9]
