import shutil
import subprocess

import pytest

from coco_elements.capture import pcap_file
from coco_elements.protocol.plan import NshPlan
from testbed.cores import element, route
from testbed.packets import frame, ip, nsh, segment
from tests.support.data import shared

TELNET = element("filter", "classifier", rules=[{"action": "drop", "dstPorts": 23}])


@pytest.fixture
def nsh_chain(start_cores, new_peer):
    """Runs a chain between two NSH ports."""

    def run(**ingress):
        pool, left, right = start_cores("a"), new_peer(1), new_peer(1)
        first, last = (side.plan.model_dump(exclude={"kind"}) for side in (left, right))
        ports = NshPlan(**first | {"spi": 5} | ingress), NshPlan(**last, spi=5, si=8)
        pool.run(route(1, (ports[0], "a"), (TELNET, "a"), (ports[1], "a")))
        return pool, left, right

    return run


def test_frames_and_bare_packets_pass_and_the_rest_is_counted(nsh_chain):
    pool, left, right = nsh_chain()
    six = frame("fd00::1", "fd00::2")
    for refused in (
        nsh(6, 9, frame()),
        nsh(5, 0, frame()),
        nsh(5, 9, frame(), oam=True),
        nsh(5, 9, frame(), vni=2),
        nsh(5, 9, frame(), kind=1),
        nsh(5, 9, frame(dport=23)[14:], inner=1),
    ):
        left.raw(refused)
    left.raw(nsh(5, 9, frame(), kind=1, context=bytes(16)))
    left.raw(nsh(5, 9, frame()[14:], inner=1, context=bytes(8), ttl=0))
    left.raw(nsh(5, 9, six[14:], inner=2))
    expected = nsh(5, 8, frame()), nsh(5, 8, frame()[14:], inner=1), nsh(5, 8, six[14:], inner=2)
    assert tuple(right.socket.recv(999) for _ in expected) == expected
    right.raw(nsh(5, 9, six))
    assert left.socket.recv(999) == nsh(5, 255, six)
    reasons = "wrong_spi", "path_expired", "oam", "wrong_vni", "not_nsh", "denied"
    assert pool.drain() == (10, 4, 0, dict.fromkeys(reasons, 1))


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
def test_tshark_reads_what_is_sent_for_another_implementations_packet(nsh_chain, tmp_path):
    (sample,) = pcap_file.read(shared("data/captures/nsh-over-vxlan-gpe.pcap"))
    _, left, right = nsh_chain(vni=0xFFFFFF, spi=0xFFFFFF, pass_oam=True)
    left.raw(sample.data[42:])
    left.raw(nsh(0xFFFFFF, 9, frame(), vni=0xFFFFFF))
    outer = "192.0.2.1", "192.0.2.2", "udp"
    sent = (ip(*outer, segment(*outer, 1, 4790, right.socket.recv(999))) for _ in range(2))
    records = (pcap_file.record(pcap_file.Frame(data, 0, 0), False) for data in sent)
    (tmp_path / "c").write_bytes(pcap_file.file_header(False) + b"".join(records))
    fields = "frame.protocols", "nsh.spi", "nsh.si", "nsh.mdtype", "nsh.ttl", "_ws.malformed"
    command = ["tshark", "-n", "-r", tmp_path / "c", "-Tfields", *(f"-e{f}" for f in fields)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    layers, values = zip(*((line.split()[0], line.split()[1:]) for line in lines), strict=True)
    assert "udp:nsh:ip:udp" in layers[0]
    assert layers[1].endswith("udp:nsh:eth:ethertype:ip:tcp")
    assert [[int(value, 0) for value in row] for row in values] == [[5, 8, 2, 63]] * 2
