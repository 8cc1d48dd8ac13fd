import re
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from coco.cli.main import main
from testbed.manifests import chain, element, profile, text
from testbed.paths import CHECKOUT

# The limit is wall-clock time, and must not decide whether a plan is optimal.
AMPLE_TIME = "--time-limit=600"
SHARED = element("e5", shared=True), element("e6", shared=True)
TOPOLOGY_1 = [
    profile("classifier", 0.0042, base=0.00048),
    chain("one", element("e1"), element("e2"), *SHARED, throughput="60MB/s"),
    chain("two", element("e3"), element("e4"), *SHARED, throughput="20MB/s"),
]


def test_plan_of_the_papers_first_topology(coco):
    status, plan, _ = coco("plan", TOPOLOGY_1, "--model=paper", "--cores=2", AMPLE_TIME)
    assert status == 0
    assert (plan["crossingMBps"], plan["lowerBoundMBps"], plan["optimal"]) == (60, 60, True)
    names = sorted(name for core in plan["cores"] for name in core["elements"])
    assert names == ["e5", "e6", "one/e1", "one/e2", "two/e3", "two/e4"]
    assert sum(core["load"] for core in plan["cores"]) == pytest.approx(6 * 0.00048 + 0.0042 * 320)


def test_hops_are_shown_with_their_delayed_bytes(tmp_path, capsys):
    (tmp_path / "f.yaml").write_text(text(*TOPOLOGY_1))
    command = ["plan", str(tmp_path), "--model=paper", "--cores=2", AMPLE_TIME]
    assert main([*command, "--hop-delay=2"]) == 0
    shown = capsys.readouterr().out
    assert re.search(r"one/e2 -> e5 +core-1 -> core-2 +60.0 +120,000", shown)
    assert "60 MB/s cross cores (optimal): 120,000 delayed bytes at 2 ms" in shown
    assert main([*command, "-o", "svg"]) == 0
    nodes = list(ElementTree.fromstring(capsys.readouterr().out).iter())
    assert {"core-1", "core-2", "one/e1", "two/e4", "e6"} <= {node.text for node in nodes}
    dashes = [node.get("stroke-dasharray") for node in nodes if node.tag.endswith("path")]
    assert (len(dashes), dashes.count("none")) == (6, 5)


def test_the_order_of_documents_does_not_matter(coco_process):
    elsewhere = chain("c") | {"metadata": {"name": "c", "namespace": "a"}}
    resources = [*TOPOLOGY_1, elsewhere]
    first, second = (
        coco_process("plan", order, AMPLE_TIME) for order in (resources, resources[::-1])
    )
    assert first[1] == second[1]


def test_headroom_is_left_free(coco):
    _, plan, _ = coco("plan", TOPOLOGY_1, "--headroom=0.5")
    assert max(core["load"] for core in plan["cores"]) <= 0.5


def test_a_budget_that_is_too_small_is_status_1(coco):
    status, result, stderr = coco("plan", TOPOLOGY_1, "--model=paper", "--cores=1", AMPLE_TIME)
    assert status == 1
    assert "at least 2 cores" in stderr
    assert "at least 2 cores" in result["errors"][0]["message"]
    assert (result["proven"], result["coresNeeded"], result["coresEnough"]) == (True, 2, 2)


@pytest.mark.parametrize("verb", ["validate", "plan", "run"])
def test_bad_input_is_status_2(coco, verb):
    status, result, _ = coco(verb, [chain("web", element("a", "gone"))])
    assert status == 2
    assert result["errors"][0]["field"] == "spec.elements[0].profile"


def test_folders_are_read_and_missing_files_named(tmp_path, capsys):
    (tmp_path / "deep").mkdir()
    (tmp_path / "deep/profile.yml").write_text(text(TOPOLOGY_1[0]))
    (tmp_path / "chains.yaml").write_text(text(*TOPOLOGY_1[1:]))
    (tmp_path / "notes.txt").write_text("not: [yaml")
    assert main(["validate", str(tmp_path)]) == 0
    assert capsys.readouterr().out == "valid: 2 ServiceChain, 1 ElementProfile\n"
    assert main(["validate", str(tmp_path / "gone.yaml")]) == 2
    assert "gone.yaml: cannot be read" in capsys.readouterr().err


EXAMPLES = sorted((CHECKOUT / "examples").glob("*.yaml"))


@pytest.mark.parametrize(
    "example", [p for p in EXAMPLES if "kind: ServiceChain" in p.read_text()], ids=lambda p: p.name
)
def test_examples_can_be_planned(example, capsys):
    assert main(["plan", str(example), AMPLE_TIME]) == 0
    assert "(optimal)" in capsys.readouterr().out


def test_planning_loads_neither_numba_nor_kubernetes():
    script = "import sys, coco.cli.main as m; m.main(sys.argv[1:]); print(*sys.modules)"
    command = [sys.executable, "-c", script, "plan", CHECKOUT / "examples/demo.yaml"]
    loaded = set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())
    assert loaded & {"pulp", "numba", "kopf", "kubernetes"} == {"pulp"}
