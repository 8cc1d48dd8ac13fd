import time

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from coco_elements.sdk import state
from coco_elements.testing import Bench
from testbed.packets import frame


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
