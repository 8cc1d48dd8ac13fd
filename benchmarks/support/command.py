"""Runs `coco` as a user would."""

import json
import subprocess
import sys


def coco(*arguments):
    command = [sys.executable, "-m", "coco", *map(str, arguments), "-o", "json"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"coco {arguments[0]} failed:\n{done.stderr}")
    return json.loads(done.stdout)
