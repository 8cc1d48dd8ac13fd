"""A large TCP frame passes a chain whole, and is counted as the segments that the wire carries."""

import random

import pytest

from coco_elements.capture import pcap_file
from coco_elements.protocol.plan import EGRESS, INGRESS, PcapPlan
from testbed.cores import element, execute_core, route, until
from testbed.packets import frame
from tests.support.segmentation import cut

PAYLOAD = random.Random(1).randbytes(30_000)
LARGE, FINISHED = (frame(payload=PAYLOAD, finished=finished) for finished in (False, True))
SEGMENTS = cut(FINISHED)[0]
PLUGIN = """
from coco_elements.sdk import Element

class Plain(Element):
    def process(self, batch):
        self.events[next(batch.frames())[50:52].hex()] += len(batch)

class Aware(Plain):
    large_frames = True
"""


@pytest.mark.parametrize("cores", ["aaaa", "abab"], ids=["one core", "back and forth"])
def test_counters_and_flow_records_count_the_segments(start_cores, link_flags, new_peer, cores):
    pool, left, right = start_cores("ab", *link_flags), new_peer(1), new_peer(1)
    works = left.plan, element("ids", "analyzer"), element("log", "logger"), right.plan
    pool.run(route(1, *zip(works, cores, strict=True)))
    left.send(LARGE)
    assert [right.receive() for _ in SEGMENTS] == SEGMENTS
    assert pool.drain() == (len(SEGMENTS), len(SEGMENTS), 0, {})
    wire = len(SEGMENTS), sum(map(len, SEGMENTS))
    for name, core in zip((INGRESS, "ids", "log", EGRESS), cores, strict=True):
        stage = pool.chains()[core].stages[name]
        assert (stage.packets, stage.bytes, stage.frames) == (*wire, 1)
    (record,) = pool.flow_records()
    assert (record["packets"], record["bytes"]) == wire


def test_a_limit_in_packets_counts_the_segments(start_cores, new_peer):
    pool, left, right = start_cores("a"), new_peer(1), new_peer(1)
    limit = element("limit", "ratelimiter", rate="0.5pps", burstSeconds=60)
    pool.run(route(1, (left.plan, "a"), (limit, "a"), (right.plan, "a")))
    for _ in range(4):
        left.send(LARGE)
    until(lambda: pool.totals()[0] == 4 * len(SEGMENTS))
    _, packets_out, _, drops = pool.drain()
    assert packets_out in (len(SEGMENTS), 2 * len(SEGMENTS))
    assert drops == {"rate_limited": 4 * len(SEGMENTS) - packets_out}


def test_a_plugin_gets_a_valid_checksum_unless_it_takes_large_frames(
    start_cores, new_peer, tmp_path, monkeypatch
):
    (tmp_path / "seeing.py").write_text(PLUGIN)
    (info := tmp_path / "seeing-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: seeing\nVersion: 1\n")
    points = "[coco_sfc.elements]", "aware = seeing:Aware", "plain = seeing:Plain"
    (info / "entry_points.txt").write_text("\n".join(points))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    pool, left, right = start_cores("a", launch=execute_core), new_peer(1), new_peer(1)
    works = left.plan, element("aware", "aware"), element("plain", "plain"), right.plan
    pool.run(route(1, *((work, "a") for work in works)))
    left.send(LARGE)
    assert [right.receive() for _ in SEGMENTS] == SEGMENTS
    stages = pool.chains()["a"].stages
    assert stages["aware"].events == {LARGE[50:52].hex(): 1}
    assert stages["plain"].events == {FINISHED[50:52].hex(): 1}


def test_a_capture_gets_a_valid_checksum(start_cores, new_peer, tmp_path):
    pool, left, path = start_cores("a"), new_peer(1), tmp_path / "out.pcap"
    pool.run(route(1, (left.plan, "a"), (PcapPlan(write=str(path)), "a")))
    left.send(LARGE)
    until(lambda: pool.totals()[1])
    assert [found.data for found in pcap_file.read(path)] == [FINISHED]
