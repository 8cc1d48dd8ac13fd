import contextlib
import io
import json
import re
import subprocess
import sys

import pytest

from coco.cli.main import main
from testbed.manifests import text


def _arguments(verb, flags):
    return [verb, "-", "-o", "json", *map(str, flags)]


def _outcome(status, stdout, stderr):
    assert not re.search(r"(?<! failed\n)Traceback", stderr)  # but for an element's own
    return status, json.loads(stdout), stderr


@pytest.fixture
def coco(tmp_path, capfd):
    """Runs the command on these resources. Gives its status, its JSON and its standard error."""

    def run(verb, resources, *flags):
        with contextlib.chdir(tmp_path), pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text(*resources).encode())))
            status = main(_arguments(verb, flags))
        return _outcome(status, *capfd.readouterr())

    return run


@pytest.fixture
def coco_process(tmp_path):
    """As `coco`, but in a new interpreter, which takes a second longer."""

    def run(verb, resources, *flags):
        command = [sys.executable, "-m", "coco", *_arguments(verb, flags)]
        done = subprocess.run(
            command, input=text(*resources), capture_output=True, text=True, cwd=tmp_path
        )
        return _outcome(done.returncode, done.stdout, done.stderr)

    return run
