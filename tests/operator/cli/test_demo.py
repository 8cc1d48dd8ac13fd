"""What the experiment measures depends on the machine, so its targets are in the benchmarks."""

import json
import subprocess
import sys
from collections import Counter

import pytest

from coco.demo.experiment import median


def test_the_experiment_runs_under_both_policies_and_reorders_nothing():
    command = [sys.executable, "-m", "coco", "demo", "-o", "json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    for policy in ("coco", "scale-out"):
        assert {"cores", "lost", "latencyP50Us", "reliefMs"} <= result[policy].keys()
        assert result[policy]["reordered"] == 0
        assert result[policy]["packets"] > result[policy]["lost"]
    if decisions := result["scale-out"]["decisions"]:
        assert (decisions[0], result["scale-out"]["cores"]) == ("ScaleOut", 3)
    else:  # The step overloads a core by a tenth, and the machine may have become that much faster.
        assert "Nothing was scaled" in done.stderr
        assert result["scale-out"]["cores"] == 2
    assert "Median latency over time" in done.stderr
    assert ("too few CPUs" in done.stderr) == (result["coreCapacity"] < 1)


def test_the_median_of_a_histogram():
    assert median(Counter({16: 1, 160: 2, 320: 1})) == pytest.approx(2 ** (160.5 / 16))
    assert median(Counter()) is None
