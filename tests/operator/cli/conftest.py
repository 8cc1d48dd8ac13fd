import json
import re
import subprocess
import sys

import pytest

from testbed.manifests import text


@pytest.fixture
def coco(tmp_path):
    """Runs the command on these resources. Gives its status, its JSON and its standard error."""

    def run(verb, resources, *flags):
        command = [sys.executable, "-m", "coco", verb, "-", "-o", "json", *map(str, flags)]
        done = subprocess.run(
            command, input=text(*resources), capture_output=True, text=True, cwd=tmp_path
        )
        assert not re.search(r"(?<! failed\n)Traceback", done.stderr)  # but for an element's own
        return done.returncode, json.loads(done.stdout), done.stderr

    return run
