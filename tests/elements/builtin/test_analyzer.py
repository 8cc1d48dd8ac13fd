import random

from hypothesis import given
from hypothesis import strategies as st

from coco_elements.testing import Bench
from testbed.packets import frame
from tests.support.elements import marks

PASSWD = [{"id": 7, "text": "/etc/passwd"}]


def reply(**more):
    return frame("10.0.0.2", "10.0.0.1", "tcp", 80, 1000, **more)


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
