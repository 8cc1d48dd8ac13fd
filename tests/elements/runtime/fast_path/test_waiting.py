"""When an engine polls, and how that shows in its report."""

import os

import pytest

from coco_elements.protocol.plan import POLL_VARIABLE
from testbed.cores import element, route, until
from testbed.packets import frame
from tests.support.forked_core import ForkedCore

CPU = str(min(os.sched_getaffinity(0)))


def with_variable(flags, variables):
    return ForkedCore(flags, variables | {POLL_VARIABLE: "1"})


def after_some_packets(pool, new_peer):
    left, right = new_peer(1), new_peer(1)
    pool.run(route(1, (left.plan, "a"), (element("log", "logger"), "a"), (right.plan, "a")))
    for _ in range(20):
        left.send(frame())
        assert right.receive() == frame()
    return pool["a"].report()


def test_a_polling_core_stops_when_idle_and_does_not_count_polling_as_load(start_cores, new_peer):
    pool = start_cores("a", "--poll")
    assert after_some_packets(pool, new_peer).polling_seconds > 0
    last = [0]

    def has_stopped():
        last.append(pool["a"].report().polling_seconds)
        return last[-1] == last[-2]

    until(has_stopped, pause=0.1)
    report = pool["a"].report()
    assert report.polling_seconds <= report.idle_seconds


@pytest.mark.parametrize(
    ("flags", "launch", "polls"),
    [
        ((), ForkedCore, False),
        (("--cpu", CPU), ForkedCore, False),
        (("--cpu", CPU), with_variable, True),
        ((), with_variable, len(os.sched_getaffinity(0)) == 1),
    ],
    ids=["shared", "shared on one CPU", "exclusive", "exclusive without a CPU of its own"],
)
def test_a_pod_polls_only_on_a_cpu_of_its_own(start_cores, new_peer, flags, launch, polls):
    pool = start_cores("a", *flags, launch=launch)
    assert (after_some_packets(pool, new_peer).polling_seconds > 0) == polls
