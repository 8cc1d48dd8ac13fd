import codecs

import pytest
import yaml

from coco.cli.inputs import load_series
from coco.manifests.documents import ParseError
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
    "data",
    [
        b"0,1.5\n60,2",
        b"time,value\r\n0,1.5\r\n\r\n60,2\r\n",
        b"0,1.5\r60,2\r",
        b"Traffic; port 7, inbound\n\ntime,value\ns,MB/s\n0,1.5\n60,2\n",
        b"Datum;Wert\n01.01.1970 00:00;1,5\n1 Jan 1970 00:01:00;2\n",
        b"value,timestamp\n1.5,0\n2,60\n",
        b"1.5|1970/01/01 00:00\n16 Mbits/sec|1970/01/01 00:01:00 UTC\n",
        codecs.BOM_UTF8 + b"0,1.5\n60,2\n",
        "time\tMB/s\n0\t1.5\n60\t2\n".encode("utf-16"),
        b"sep=;\nZeit;Wert\n0;1,5\n60;2\n",
        b'# a note\n"t","v","host"\n"1970-01-01 00:00:00", 12Mbps,a\n'
        b"1970-01-01T01:01:00+01:00,2MB/s,a\n",
    ],
)
def test_a_series_is_read_as_people_save_it(data):
    assert load_series.read(data) == [(0, 1.5), (60, 2)]


def test_units_of_time_and_thousands_are_not_misread():
    data = b'Time,in\n1782864000000,"1,200.5"\n1782864060000,2 000\n'
    assert load_series.read(data) == [(1782864000, 1200.5), (1782864060, 2000)]
    assert load_series.read(b"0;1.200,5\n60;2")[0] == (0, 1200.5)
    for title in (b"date", b"Time", b"timestamp"):
        with pytest.raises(ParseError, match="day number"):
            load_series.read(title + b",value\n46204,1\n46204.5,2\n")
    assert load_series.read(b"seconds,value\n46204,1\n46204.5,2\n")[1] == (46204.5, 2)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("9,nan", "'nan' is not a number"),
        ("9,-1", "'-1' is not a number"),
        ("9,", "'' is not a number"),
        ("9,1,234", "3 cells"),
        ("9", "not 1 cell$"),
        ("4,1", "before that of the row above"),
        ("noon,1", "neither seconds"),
    ],
)
def test_a_bad_row_is_named(row, words):
    with pytest.raises(ParseError, match=words) as error:
        load_series.read(f"t,v\n5,1\n{row}\n".encode())
    assert error.value.line == 3


@pytest.mark.parametrize(
    ("text", "words"), [("t,v\n0,1\n", "two different times"), ("0,1\n1,1e9\n", "lower --peak")]
)
def test_a_series_of_no_use_is_status_2(coco, tmp_path, text, words):
    (tmp_path / "load").write_text(text)
    status, _, stderr = coco("simulate", HOT, "--load=load")
    assert status == 2
    assert words in stderr
