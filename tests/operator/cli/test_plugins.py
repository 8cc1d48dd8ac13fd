"""The example plug-in and some faulty ones, installed as their users would have them."""

import importlib
import os
import subprocess
import sys

import pytest

from coco_elements.testing import Bench
from testbed.manifests import chain, element, profile, requests
from testbed.packets import ARP, frame
from testbed.paths import CHECKOUT
from tests.support.manual import blocks, page

EXAMPLE = CHECKOUT / "examples/plugin"
FAULTY = """
import sys
from coco_elements.sdk import Element, PacketElement
assert "coco" not in sys.modules, "the operator has imported a plug-in"
print("noise")

class Always(Element):
    def process(self, batch):
        sys.exit("on purpose")

class Sometimes(PacketElement):
    def handle(self, packet):
        1 / int(packet.src.split(".")[3])
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    offline = "--no-deps", "--no-build-isolation", "--no-index"
    command = sys.executable, "-m", "pip", "install", "-q", *offline, "--target", folder, EXAMPLE
    subprocess.run(command, check=True)
    (folder / "faulty.py").write_text(FAULTY)
    (info := folder / "faulty-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: faulty\nVersion: 1\n")
    points = "always = faulty:Always", "sometimes = faulty:Sometimes", "broken = faulty:Missing"
    (info / "entry_points.txt").write_text("\n".join(["[coco_sfc.elements]", *points]))
    return folder


@pytest.fixture
def installed(site, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)


def using(kind, **config):
    ports = {"ingress": {"generator": {"flows": 4}}, "egress": {"sink": {}}}
    resource = chain(kind, element("e", kind, config=config), throughput="2kpps", **ports)
    return [profile(kind, 0.01, kind), resource]


def test_the_helper_runs_the_example_through_a_handover(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLE)
    bench = Bench(importlib.import_module("coco_quota").Quota, maxBytes=120, maxFlows=2)
    assert bench.run(frame(), frame(), ARP) == [frame(), frame(), ARP]
    bench.hand_over()
    assert bench.run(frame(), frame(sport=2), frame(sport=3)) == [frame(sport=2)]
    assert bench.drops == {"over_quota": 1, "table_full": 1}


@pytest.mark.usefixtures("installed")
def test_an_element_that_raises_costs_its_neighbours_nothing(coco_process):
    resources = (
        using("quota", maxBytes=5120) + using("always") + using("sometimes") + using("logger")
    )
    status, result, shown = coco_process("run", resources, "--duration=1.5", "--cores=1")
    chains = result["chains"]
    assert status == 0
    assert chains["logger"]["packetsOut"] == chains["logger"]["packetsIn"] > 0
    assert (chains["quota"]["packetsOut"], set(chains["quota"]["drops"])) == (40, {"over_quota"})
    assert chains["always"]["drops"] == {"stage_failed": chains["always"]["packetsIn"]}
    failed = chains["sometimes"]["drops"]["stage_failed"]
    assert failed == pytest.approx(chains["sometimes"]["packetsIn"] / 4, abs=1)
    assert "ElementFailed: e: raised ZeroDivisionError" in shown


@pytest.mark.usefixtures("installed")
@pytest.mark.parametrize(
    ("resources", "words"),
    [(using("quota", maxByte=1), "invalid config: maxByte"), (using("broken"), "cannot be loaded")],
)
def test_the_core_reports_what_the_operator_cannot_know(coco_process, resources, words):
    assert coco_process("validate", resources)[0] == 0
    status, result, _ = coco_process("run", resources)
    assert status == 1
    assert words in result["errors"][0]["message"]


def test_a_type_that_is_not_here_needs_an_image_and_a_cost():
    costed, resource = using("elsewhere")
    assert requests(costed, resource)["elsewhere"].problems[0].reason == "UnknownType"
    resource["spec"]["image"] = "mine:1"
    assert requests(costed, resource)["elsewhere"].chain
    del costed["spec"]["cpu"]
    assert requests(costed, resource)["elsewhere"].problems[0].reason == "InvalidProfile"


def test_the_manuals_elements_and_its_test_run(tmp_path, monkeypatch):
    plain, test, fast = blocks(page("plugins.md"), "python")
    assert plain in (EXAMPLE / "coco_quota.py").read_text()
    imports = f"import numpy as np\nfrom coco_elements.sdk import *\nframe = {frame()!r}"
    parts = imports, plain, fast, test, test.replace("(Quota", "(FastQuota")
    (tmp_path / "manual.py").write_text("\n".join(parts))
    monkeypatch.syspath_prepend(tmp_path)
    assert type(importlib.import_module("manual").bench.element).__name__ == "FastQuota"
