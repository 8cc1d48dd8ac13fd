"""A core of several CPUs, and how a core stops."""

import json
import os
import signal
from pathlib import Path

import pytest

from coco_elements.protocol.plan import GeneratorPlan
from testbed.cores import TOKEN, element, execute_core, route, until

STEPS = GeneratorPlan(pps=1000), element("log", "logger"), GeneratorPlan()


@pytest.mark.parametrize("victim", [0, 1])
def test_engines_die_together(victim):
    flags = "--child", "--name=a", "--engines=2", "--control-port=0", "--link-port=0"
    with execute_core(flags, {"COCO_TOKEN": TOKEN}) as process:
        names = [name for _ in range(2) for name in json.loads(process.stdout.readline())]
        assert sorted(names) == ["a", "a.1"]
        child = int(Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text())
        os.kill((process.pid, child)[victim], signal.SIGKILL)
        assert process.stdout.read() == b""  # Both held it open.
        assert process.wait() != 0


def test_a_core_that_is_told_to_stop_serves_until_it_is_let_go(start_cores):
    pool = start_cores("a", "--handover=60")
    pool.run(route(1, *((step, "a") for step in STEPS)))
    pool["a"].process.terminate()
    before = pool.totals()[1]
    until(lambda: pool.totals()[1] > before + 1000)
    pool["a"].request("POST", "/leave", b"")
    assert pool["a"].process.wait(30) == 0
