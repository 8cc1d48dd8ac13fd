"""Capture files, and real traffic through the elements that only observe."""

import struct

import pytest

from coco_elements.capture import pcap_file
from coco_elements.testing import Bench
from testbed.packets import frame
from tests.support.captures import PACKET_COUNTS
from tests.support.data import shared
from tests.support.elements import PASSIVE_CONFIGS, parsed


@pytest.mark.parametrize("name", PACKET_COUNTS)
def test_observing_elements_change_nothing(name):
    frames = [item.data for item in pcap_file.read(shared(f"data/captures/{name}"))]
    assert len(frames) == PACKET_COUNTS[name]
    for kind, config in PASSIVE_CONFIGS.items():
        assert Bench(kind, **config).run(*frames) == frames


@pytest.mark.parametrize("name", ["raw_ip.pcap", "tcp-handshake-nano.pcap"])
def test_headers_are_read_under_other_link_types(name):
    packets = parsed(
        *(item.data for item in pcap_file.read(shared(f"data/captures/{name}")))
    ).packets
    assert packets["version"].all()
    assert (packets["protocol"] == 6).any()


def test_the_second_cooked_format_is_read_and_written_back(tmp_path):
    header = struct.pack("!HxxIHBB8s", 0x0800, 0x01020304, 772, 4, 6, b"abcdef")
    packet = header + frame(dport=23)[14:]
    record = struct.pack("<4I", 1, 2, len(packet), len(packet)) + packet
    (tmp_path / "c").write_bytes(pcap_file.file_header(False, 276) + record)
    (item,) = pcap_file.read(tmp_path / "c")
    assert parsed(item.data).packets["dst_port"].tolist() == [23]
    assert pcap_file.record(item, False) == record


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "not a pcap"),
        (pcap_file.file_header(False) + struct.pack("<4I", 0, 0, 9, 9) + b"x", "cut off"),
        (pcap_file.file_header(False) + struct.pack("<4I", 0, 0, 1 << 30, 9), "over the limit"),
        (pcap_file.file_header(False, 147) + bytes(16), "not Ethernet"),
        (pcap_file.file_header(False, 113) + bytes(16), "cooked header"),
        (b"\n\r\r\n" + bytes(8), "claims 0 bytes"),
    ],
)
def test_a_bad_capture_is_refused_with_its_cause(tmp_path, data, words):
    (tmp_path / "c").write_bytes(data)
    with pytest.raises(pcap_file.CaptureError, match=words):
        list(pcap_file.read(tmp_path / "c"))
