import subprocess
import sys

import pytest
import yaml

from coco.api.profile import ElementProfile
from coco.api.units import Load
from coco.profiling.fit import POOR, Sample, fit
from tests.support.data import shared


def profile(*flags):
    command = [sys.executable, "-m", "coco", "profile", "--seconds=0.1", *map(str, flags)]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_fit_finds_a_line_and_no_term_below_zero():
    loads = [Load(mpps * size, mpps) for mpps in (0.1, 0.2, 0.3) for size in (64, 1500)]
    cost, r_squared = fit([Sample(v, 0.001 * v.mbps + 0.5 * v.mpps) for v in loads])
    assert (cost.per_mbps, cost.per_mpps) == (0.001, 0.5)
    assert r_squared == pytest.approx(1)
    cost, r_squared = fit([Sample(v, v.mpps - 0.0001 * v.mbps) for v in loads])
    assert cost.per_mbps == 0
    assert POOR < r_squared < 0.99
    assert fit([Sample(v, 1 - v.mpps) for v in loads]).r_squared < 0


@pytest.mark.exclusive
@pytest.mark.parametrize("capture", [None, "example.pcap"])
def test_it_prints_a_profile_that_can_be_applied(tmp_path, capture):
    (tmp_path / "c.yaml").write_text("payloadCrc: true")
    source = ["--pcap", shared(f"data/captures/{capture}")] if capture else []
    done = profile("logger", "--config", tmp_path / "c.yaml", "--name=crc", *source)
    found = ElementProfile.model_validate(yaml.safe_load(done.stdout))
    assert (found.metadata.name, found.spec.type) == ("crc", "logger")
    assert found.spec.cpu.per_mbps > 0
    r_squared = float(found.metadata.annotations["coco-sfc.io/r-squared"])
    assert 0 < r_squared <= 1
    assert ("The fit is poor" in done.stderr) == (r_squared < POOR)
    assert done.stderr.count("of a core") == (4 if capture else 12)


@pytest.mark.parametrize(
    ("kind", "config", "words"),
    [
        ("router", "{}", "no element type router"),
        ("nat", "\nadress: 1", "c.yaml:2: adress"),
        ("classifier", "rulesFrom: {file: gone}", "gone cannot be read"),
    ],
)
def test_bad_input_is_status_2(tmp_path, kind, config, words):
    (tmp_path / "c.yaml").write_text(config)
    done = profile(kind, "--config", tmp_path / "c.yaml")
    assert done.returncode == 2
    assert words in done.stderr
