import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from coco_elements.capture import pcap_file
from testbed.cores import udp_socket, until
from testbed.manifests import chain, element, profile, text
from testbed.packets import frame, vxlan
from testbed.paths import CHECKOUT
from tests.support.captures import PACKET_COUNTS, write_capture
from tests.support.data import shared
from tests.support.elements import PASSIVE_CONFIGS

WIDE = profile("wide", 0.5, "logger")  # Two of these at 1 MB/s need two cores.
FILTERS = {
    "not tcp dst port 80": {"rules": [{"action": "drop", "protocol": "tcp", "dstPorts": 80}]},
    "arp or udp or (tcp and src net 10.0.0.0/8 and dst portrange 400-500)": {
        "default": "drop",
        "rules": [
            {"action": "allow", "protocol": "udp"},
            {"action": "allow", "protocol": "tcp", "src": "10.0.0.0/8", "dstPorts": "400-500"},
        ],
    },
}


@contextlib.contextmanager
def running(*arguments):
    """`coco run` as a process, which the test ends with a signal."""
    command = [sys.executable, "-m", "coco", "run", *arguments, "-o", "json"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        try:
            yield run
        finally:
            run.kill()


def read_line(run, words):
    """Waits for the next line on standard error that has these words."""
    return next(line for line in run.stderr if words in line)


@pytest.mark.skipif(not shutil.which("tcpdump"), reason="tcpdump is not installed")
@pytest.mark.parametrize("expression", FILTERS)
def test_a_capture_keeps_what_tcpdump_keeps(coco, tmp_path, expression):
    source = shared("data/captures/example.pcap")
    elements = (
        element("a", "wide"),
        element("filter", config=FILTERS[expression]),
        element("b", "wide"),
    )
    status, result, shown = coco(
        "run", [WIDE, chain("c", *elements)], "--pcap", source, "--out=out.pcap"
    )
    command = ["tcpdump", "-r", "-", "-w", "-", expression]
    expected = subprocess.run(
        command, input=source.read_bytes(), capture_output=True, check=True
    ).stdout
    assert status == 0
    assert "core-2" in shown
    assert (tmp_path / "out.pcap").read_bytes()[24:] == expected[24:]
    kept = len(list(pcap_file.read(tmp_path / "out.pcap")))
    assert 0 < kept < 4631
    assert (result["packetsIn"], result["packetsOut"]) == (4631, kept)
    assert result["drops"] == {"denied": 4631 - kept}


def test_a_capture_larger_than_every_buffer_loses_nothing(coco, tmp_path):
    data = [frame(sport=port) for port in range(100)] + [b""]
    frames = [pcap_file.Frame(data[i % 101], i + 1, i % 3) for i in range(100_000)]
    write_capture(tmp_path / "in.pcap", *frames, nanoseconds=True)
    resources = [WIDE, chain("c", element("a", "wide"), element("b", "wide"))]
    _, result, _ = coco("run", resources, "--pcap=in.pcap", "--out=out.pcap", "--records=flows")
    assert (result["packetsOut"], result["drops"]) == (100_000, {})
    assert (tmp_path / "out.pcap").read_bytes() == (tmp_path / "in.pcap").read_bytes()
    assert len((tmp_path / "flows").read_text().splitlines()) == 200


def test_an_empty_capture_ends_too(coco, tmp_path):
    write_capture(tmp_path / "in.pcap")
    assert coco("run", [chain("c")], "--pcap=in.pcap")[1]["packetsIn"] == 0


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--pcap=gone"], "cannot be read"),
        (["--pcap=in.pcap", "--out=in.pcap"], "would be overwritten"),
        (["--pcap=in.pcap", "--out=no/folder"], "cannot be written"),
        (["--out=x"], "needs --pcap"),
    ],
)
def test_bad_files_are_status_2(coco, tmp_path, flags, words):
    write_capture(tmp_path / "in.pcap", pcap_file.Frame(frame(), 0, 0))
    status, _, stderr = coco("run", [chain("c")], *flags)
    assert status == 2
    assert words in stderr


def test_no_room_is_status_1(coco):
    resources = [WIDE, chain("c", element("a", "wide"), element("b", "wide"))]
    status, _, stderr = coco("run", resources, "--cores=1")
    assert status == 1
    assert "budget of 1 core" in stderr


def test_the_example_shows_placement_and_rates():
    command = [
        sys.executable,
        "-m",
        "coco",
        "run",
        CHECKOUT / "examples/demo.yaml",
        "--duration=1.5",
    ]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert all(words in shown for words in ("core-2 on CPU", "demo/ids", "kpps", "denied"))


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_vxlan_flows_through_pinned_cores_that_end_with_the_command(tmp_path, ending):
    with udp_socket() as peer:
        egress = {"vxlan": {"remote": "127.0.0.1", "remotePort": peer.getsockname()[1]}}
        (tmp_path / "c.yaml").write_text(text(chain("c", egress=egress)))
        with running(tmp_path / "c.yaml") as run:
            port = read_line(run, "c:ingress takes").split()[-1]
            peer.sendto(vxlan(1, frame()), ("127.0.0.1", int(port)))
            assert peer.recv(999) == vxlan(1, frame())
            (core,) = Path(f"/proc/{run.pid}/task/{run.pid}/children").read_text().split()
            status = Path(f"/proc/{core}/status")
            assert status.read_text().split("Cpus_allowed_list:")[1].split()[0].isdigit()
            run.send_signal(ending)
            output = run.communicate()[0]
    until(lambda: not Path(f"/proc/{core}/fd/0").exists())
    assert ending == signal.SIGKILL or json.loads(output)["packetsOut"] == 1


@pytest.mark.exclusive
def test_a_chain_within_its_throughput_loses_nothing_beside_a_flood(tmp_path):
    log = element("log", "crc", config={"payloadCrc": True})
    chains = [
        chain(name, log, throughput="20kpps", ingress={"generator": more}, egress={"sink": {}})
        for name, more in (("calm", {}), ("flood", {"rate": "20Mpps"}))
    ]
    (tmp_path / "c.yaml").write_text(text(profile("crc", 0.02, "logger"), *chains))
    with running(tmp_path / "c.yaml", "--cores=1") as run:
        read_line(run, "BudgetExhausted")
        for _ in range(4):  # A second or more lies between two of these lines.
            read_line(run, " kpps, out ")
        run.send_signal(signal.SIGINT)
        result = json.loads(run.communicate()[0])
    calm, flood = result["chains"]["calm"], result["chains"]["flood"]
    assert calm["packetsOut"] == calm["packetsIn"] > 50_000
    assert flood["packetsIn"] - flood["packetsOut"] == flood["drops"]["overload"] > 0


@pytest.mark.skipif(not shutil.which("tcpdump"), reason="tcpdump is not installed")
@pytest.mark.parametrize("name", PACKET_COUNTS)
def test_every_capture_comes_out_as_tcpdump_reads_it_going_in(coco, tmp_path, name):
    def dump(data):
        command = ["tcpdump", "-r", "-", "-nn", "-tt", "--nano", "-exx"]
        return subprocess.run(command, input=data, capture_output=True, check=True).stdout

    source = shared(f"data/captures/{name}")
    elements = (element(kind, kind, config=config) for kind, config in PASSIVE_CONFIGS.items())
    _, result, _ = coco("run", [chain("c", *elements)], "--pcap", source, "--out=out.pcap")
    assert result["packetsOut"] == PACKET_COUNTS[name]
    assert dump((tmp_path / "out.pcap").read_bytes()) == dump(source.read_bytes())


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="it needs two CPUs")
def test_a_core_of_two_cpus_works_on_both(coco):
    ports = {"ingress": {"generator": {"rate": "2kpps"}}, "egress": {"sink": {}}}
    wide = chain("c", element("a", "p"), element("b", "p"), cpusPerCore=2, **ports)
    resources = [profile("p", 0.6), wide]
    (core,) = coco("plan", resources)[1]["cores"]
    assert (core["cpus"], core["elements"]) == (2, ["c/a", "c/b"])
    status, result, shown = coco("run", resources, "--duration=1", "--cores=2")
    assert (status, result["drops"]) == (0, {})
    assert result["packetsIn"] == result["packetsOut"] > 0
    engines = re.findall(r"(?m)^core-1(?:\.1)? on CPU ([0-9]+): .*(c/[ab])", shown)
    assert [len(set(column)) for column in zip(*engines, strict=True)] == [2, 2]
