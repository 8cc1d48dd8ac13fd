import zlib

from coco_elements.testing import Bench
from testbed.packets import ARP, frame


def reply(**more):
    return frame("10.0.0.2", "10.0.0.1", "tcp", 80, 1000, **more)


def test_a_flow_record_counts_both_directions():
    bench = Bench("logger", payloadCrc=True)
    bench.run(frame(payload=b"ab"), reply(payload=b"xyz"), ARP, frame(payload=b"c"))
    (record,) = bench.flush()
    expected = {"src": "10.0.0.1", "dstPort": 80, "packets": 2, "bytes": 111, "replyPackets": 1}
    expected |= {"replyBytes": 57, "crc": zlib.crc32(b"abc"), "replyCrc": zlib.crc32(b"xyz")}
    assert record.items() >= expected.items()


def test_chains_with_the_same_addresses_have_their_own_flows():
    bench = Bench("logger")
    bench.run(frame("fd00::1", "fd00::2"), chain="a")
    bench.run(frame("fd00::1", "fd00::2"), frame("fd00::1", "fd00::2"), chain="b")
    bench.flush("a")
    assert [(r["src"], r["packets"]) for r in bench.flush("b")] == [("fd00::1", 1), ("fd00::1", 2)]
