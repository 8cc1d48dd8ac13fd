"""What the experiment measures depends on the machine, so its targets are in the benchmarks."""

import json
import subprocess
import sys
from collections import Counter

import pytest

from coco.api.units import parse_rate
from coco.demo.calibration import calibrate, full_rate, profiles
from coco.demo.chain import ON_SECOND, STAGES
from coco.demo.results import Sample, median


@pytest.mark.exclusive
def test_the_experiment_runs_under_both_policies_and_reorders_nothing():
    command = [sys.executable, "-m", "coco", "demo", "-o", "json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    for policy in ("coco", "scale-out"):
        assert {"cores", "lost", "latencyP50Us", "reliefMs"} <= result[policy].keys()
        assert result[policy]["reordered"] == 0
        assert result[policy]["packets"] > result[policy]["lost"]
    assert (result["scale-out"]["decisions"][0], result["scale-out"]["cores"]) == ("ScaleOut", 3)
    assert "Median latency over time" in done.stderr
    assert ("too few CPUs" in done.stderr) == (result["coreCapacity"] < 1)


def sample(seconds, packets, stage_seconds, second_core_seconds):
    """Every stage has the same counters, and the first core spends three times what its one has."""
    return Sample(
        seconds=seconds,
        sent=packets,
        queued=0,
        latencies=Counter(),
        packets=dict.fromkeys(STAGES, packets),
        cpu_seconds=dict.fromkeys(STAGES, stage_seconds),
        core_seconds={"core-1": 3 * stage_seconds, "core-2": second_core_seconds},
        moved=False,
    )


def test_the_rate_follows_the_machines_speed_also_after_stages_have_left_the_second_core():
    samples = [sample(0, 0, 0, 0), sample(1, 1000, 0.001, 0.005)]
    warm = calibrate(samples)
    assert warm.link == pytest.approx(1e-6)
    assert full_rate(0.25, warm, warm) == pytest.approx(50_000)
    samples.append(sample(2, 2000, 0.003, 0.006))
    assert full_rate(0.25, warm, calibrate(samples)) == pytest.approx(25_000)


def test_the_scaler_is_given_the_costs_by_which_the_rate_was_chosen():
    samples = [sample(0, 0, 0, 0), sample(1, 1000, 0.001, 0.007)]
    warm, latest = calibrate(samples), calibrate([*samples, sample(2, 2000, 0.003, 0.02)])
    found = profiles(warm, latest, 5000)
    costs = found.link, *(found.stages[stage] for stage in ON_SECOND)
    full = parse_rate(f"{full_rate(0.25, warm, latest):f}pps", 512)
    assert sum(cost.cores(full) for cost in costs) == pytest.approx(0.25)


def test_calibration_looks_further_back_when_no_packet_has_passed_lately():
    samples = [sample(0, 0, 0, 0), *(sample(second, 1000, 0.001, 0.005) for second in (1, 2, 3))]
    assert calibrate(samples).second_core == pytest.approx(5e-6)


def test_the_median_of_a_histogram():
    assert median(Counter({16: 1, 160: 2, 320: 1})) == pytest.approx(2 ** (160.5 / 16))
    assert median(Counter()) is None
