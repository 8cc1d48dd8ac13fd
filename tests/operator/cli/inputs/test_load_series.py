import codecs

import pytest

from coco.cli.inputs import load_series
from coco.manifests.documents import ParseError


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
