import pytest
import yaml

from coco.cli.inputs import load_series
from testbed.manifests import chain, element, profile
from tests.support.data import shared

HOT = [profile("p", 0.007), chain("c", element("a", "p"), throughput="100MB/s")]
NO_IO = "--model=paper", "--headroom=0.2"


def test_a_step_up_and_down_costs_what_it_should(coco, tmp_path):
    (tmp_path / "load").write_text("0,50\n1000,50\n1000,200\n2000,200\n2000,50\n5000,50\n")
    status, result, _ = coco("simulate", HOT, "--load=load", *NO_IO)
    assert (status, result["pushAsides"], result["scaleOuts"], result["scaleIns"]) == (0, 0, 1, 1)
    assert result["coreSeconds"] == pytest.approx(5000 + 1000 + 300, abs=40)
    # For the 5 s that the core takes to start, 1/1.4 of 200 MB/s gets through.
    assert result["lossFraction"] == pytest.approx(5 * 200 * (1 - 1 / 1.4) / 400_000, rel=0.01)


def test_at_the_budgets_end_the_excess_is_lost(coco, tmp_path):
    (tmp_path / "load").write_text("0,0\n1000,1\n")
    _, result, _ = coco("simulate", HOT, "--load=load", "--peak=2.4Gbps", "--cores=1", *NO_IO)
    assert result["coreSeconds"] == 1000
    assert result["lossFraction"] == pytest.approx((1 - 1 / 2.1) ** 2, rel=0.01)


@pytest.mark.parametrize("name", ["nyc_taxi.csv", "ec2_network_in_257a54.csv"])
def test_on_real_series_our_policy_takes_no_more_cores(coco, tmp_path, name):
    rows = shared(f"data/load/{name}").read_text().splitlines()
    assert len(load_series.read(shared(f"data/load/{name}").read_bytes())) == len(rows) - 1
    (tmp_path / "load").write_text("\n".join(rows[:100]))
    chains = list(yaml.safe_load_all(shared("placement/chains-40.yaml").read_text()))
    flags = "--load=load", "--peak=120MB/s"
    ours, theirs = (
        coco("simulate", chains, *flags, f"--policy={p}")[1] for p in ("coco", "scale-out")
    )
    assert ours["coreSeconds"] < theirs["coreSeconds"]
    assert ours["pushAsides"] > theirs["pushAsides"] == 0


@pytest.mark.parametrize(
    ("text", "words"), [("t,v\n0,1\n", "two different times"), ("0,1\n1,1e9\n", "lower --peak")]
)
def test_a_series_of_no_use_is_status_2(coco, tmp_path, text, words):
    (tmp_path / "load").write_text(text)
    status, _, stderr = coco("simulate", HOT, "--load=load")
    assert status == 2
    assert words in stderr
