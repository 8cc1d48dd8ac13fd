import pytest

from coco.api.units import parse_rate


@pytest.mark.parametrize(
    ("rate", "mbps"),
    [
        ("50MB/s", 50),
        ("50 MBps", 50),
        ("400Mbps", 50),
        ("400mbit/s", 50),
        ("0.4Gb/s", 50),
        ("1MiB/s", 1.048576),
        ("500B/s", 0.0005),
        ("100kpps", 51.2),
        ("1.5Mpps", 768),
        ("400 Mbits/sec", 50),
        ("50 MBytes/sec", 50),
        ("50Mbyte/s", 50),
        ("100 kpackets/s", 51.2),
    ],
)
def test_rates(rate, mbps):
    assert parse_rate(rate, 512) == pytest.approx((mbps, mbps / 512))
