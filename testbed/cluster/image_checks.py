"""A pytest plug-in that stops the run unless it really tests what the image ships."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import coco
import coco_elements
from testbed.paths import CHECKOUT


def _locked_versions_of_pulp():
    lines = re.findall(r"(?m)^pulp==[^\\]*", (CHECKOUT / "requirements.lock").read_text())
    return [str(Requirement(line).specifier).removeprefix("==") for line in lines]


def _differences():
    (python,) = re.findall(r"BASE=python:([0-9.]+)", (CHECKOUT / "Dockerfile").read_text())
    if not platform.python_version().startswith(f"{python}."):
        yield f"this is Python {platform.python_version()}, but the Dockerfile's base has {python}"
    newest = max(int(locked.partition(".")[0]) for locked in _locked_versions_of_pulp())
    if not version("pulp").startswith(f"{newest}."):
        yield f"this is PuLP {version('pulp')}, but the lock file's newest is PuLP {newest}"
    for package in (coco, coco_elements):
        if not Path(package.__file__).is_relative_to("/opt/coco"):
            yield f"{package.__name__} comes from {package.__file__}, and not from the image"


def pytest_configure():
    if differences := list(_differences()):
        raise pytest.UsageError("; ".join(differences))
    # Other test runs compile the kernels with bounds checks. This one tests the shipped kernels.
    os.environ.pop("NUMBA_BOUNDSCHECK", None)


def pytest_terminal_summary(terminalreporter):
    python, pulp = platform.python_version(), version("pulp")
    terminalreporter.write_line(
        f"These tests ran in the image, on Python {python} with PuLP {pulp}."
    )
