"""Runs a release from git history, and records what it offers and what it stores.

    python -m tests.compatibility.record [PART ...]

It records the release that `testbed/release.py` names, into `tests/compatibility/releases`.
"""

import argparse
import importlib
import os
import sys
from pathlib import Path

import coco
from testbed import release

PARTS = "surface", "commands", "flows", "cluster"

parser = argparse.ArgumentParser(prog="python -m tests.compatibility.record")
parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: {', '.join(PARTS)}")
parts = parser.parse_args().parts or PARTS
if unknown := set(parts) - set(PARTS):
    parser.error(f"there is no part {unknown.pop()}")

if not Path(coco.__file__).is_relative_to(release.tree()):
    # Start again as a Python that imports the release, with the kernels that the tests use.
    os.execve(sys.executable, sys.orig_argv, release.environment() | {"NUMBA_BOUNDSCHECK": "1"})

folder = Path(__file__).parents[1] / "releases" / release.COMMIT[:7]
folder.mkdir(parents=True, exist_ok=True)
for part in parts:
    print(f"recording {part}", flush=True)
    importlib.import_module(f"tests.compatibility.record.{part}").record(release.tree(), folder)
