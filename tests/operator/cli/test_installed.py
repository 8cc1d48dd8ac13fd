"""The distribution, installed away from the checkout. Its dependencies are this environment's."""

import json
import os
import subprocess
import sys

import pytest

from testbed.paths import CHECKOUT


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True, **options).stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_coco_run_works_when_installed(tmp_path, source):
    offline = "--no-deps", "--no-build-isolation", "--no-index"
    if source == "wheel":
        python("-m", "pip", "wheel", *offline, "--wheel-dir", tmp_path, CHECKOUT)
        (package,) = tmp_path.glob("*.whl")
    elif (CHECKOUT / ".git").exists():
        package = f"git+{CHECKOUT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    python("-m", "pip", "install", *offline, "--target", tmp_path / "site", package)
    away = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(tmp_path / "site")}}
    where = python(
        "-c", "import coco, coco_elements as e; print(coco.__file__, e.__file__)", **away
    )
    assert all(path.startswith(str(tmp_path)) for path in where.split())
    demo = CHECKOUT / "examples/demo.yaml"
    result = python(tmp_path / "site/bin/coco", "run", demo, "--duration=0.5", "-o", "json", **away)
    assert json.loads(result)["packetsOut"] > 0
