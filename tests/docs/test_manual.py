"""Runs the manual's examples that need no cluster. tests/e2e/test_manual.py runs the others."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from coco_elements.capture.pcap_file import Frame
from testbed.manifests import chain, element
from testbed.packets import frame
from testbed.paths import CHECKOUT
from tests.support.captures import write_capture
from tests.support.manual import PAGES, blocks, page

EVERYTHING = "\n".join(path.read_text() for path in PAGES)
COMMANDS = [
    line
    for block in blocks(EVERYTHING, "sh")
    for line in block.splitlines()
    if line.startswith("coco ")
]


def shell(line, folder=CHECKOUT, given=None):
    variables = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-ec", line],
        cwd=folder,
        env=variables,
        input=given,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("line", COMMANDS)
def test_each_command_works(line, tmp_path):
    (tmp_path / "examples").symlink_to(CHECKOUT / "examples")
    (tmp_path / "signatures.yaml").write_text("signatures: [{text: /etc/passwd}]")
    frames = [frame(sport=1024 + n, payload=bytes(n)) for n in range(200)]
    for name in ("in.pcap", "traffic.pcap"):
        write_capture(tmp_path / name, *(Frame(f, 0, 0) for f in frames))
    before = set(tmp_path.iterdir())
    shown, written = shell(line, tmp_path), set(tmp_path.iterdir()) - before
    assert shown or written
    assert all(path.stat().st_size for path in written)


def test_each_piece_of_yaml_is_valid():
    resources = []
    for section in EVERYTHING.split("\n## "):
        for piece in map(yaml.safe_load, blocks(section, "yaml")):
            name = f"piece-{len(resources)}"
            if "config" in piece:
                piece = chain(name, element("e", section.split()[0], **piece))
            resources.append(piece if "kind" in piece else chain(name, **piece))
    found = json.loads(shell("coco validate - -o json", given=yaml.safe_dump_all(resources)))
    assert found["chains"] + found["profiles"] == EVERYTHING.count("```yaml")


def test_the_picture_is_what_coco_plan_draws():
    (line,) = (line for line in COMMANDS if "plan.svg" in line)
    assert shell(line.partition(">")[0]) == page("plan.svg")


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_and_paths_lead_somewhere(path):
    text = path.read_text()
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = (path.parent / name if name else path).read_text()
        titles = re.findall(r"(?m)^#+ (.*)", target)
        anchors = {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}
        assert anchor in {"", *anchors}, name
    folders = "coco|coco_elements|operator|benchmarks|charts|examples|testbed|tests|tools"
    # A benchmark makes benchmarks/out when it runs, so a checkout does not have that folder.
    for name in re.findall(rf"`(?!benchmarks/out/)((?:{folders})/[\w./-]*)`", text):
        assert any((CHECKOUT / root / name).exists() for root in ("", "operator", "elements")), name
    assert path.name == "README.md" or f"({path.relative_to(CHECKOUT)})" in PAGES[0].read_text()


def test_each_make_target_exists():
    targets = re.findall(r"(?m)^([a-z-]+):", (CHECKOUT / "Makefile").read_text())
    assert set(re.findall(r"(?m)(?:^|`)make ([a-z][a-z-]+)", EVERYTHING)) == set(targets)


def test_each_chart_value_is_described():
    for key, value in yaml.safe_load((CHECKOUT / "charts/coco/values.yaml").read_text()).items():
        nested = isinstance(value, dict) and value and key != "resources"
        for name in (f"{key}.{inner}" for inner in value) if nested else [key]:
            assert f"`{name}`" in page("cluster.md")
