"""The last release, unpacked from git history, for tests that run it beside the working tree."""

import os
import subprocess
import tempfile
from pathlib import Path

import pytest

from testbed.paths import CACHE, CHECKOUT

COMMIT = "dd5bdb5d4cdd329ae922a47a3876432538ee5aac"


class ReleaseMissingError(Exception):
    """Git history lacks the release, as it does in a tarball or a shallow clone."""


def tree(commit=COMMIT):
    """Returns a folder that holds the release's files. Callers share it and must not change it."""
    folder = CACHE / "releases" / commit[:7]
    if folder.is_dir():
        return folder
    archive = _archive(commit)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        unpacked = Path(scratch) / "tree"
        unpacked.mkdir()
        subprocess.run(["tar", "-x", "-C", unpacked], input=archive, check=True)
        try:
            # A rename is atomic, so no other process ever sees half of the files.
            unpacked.rename(folder)
        except OSError:
            if not folder.is_dir():  # Otherwise another process has just unpacked it.
                raise
    return folder


def tree_or_skip(commit=COMMIT):
    """Like `tree`, but skips the calling test if history lacks the release. In CI it fails."""
    try:
        return tree(commit)
    except ReleaseMissingError as error:
        if os.environ.get("CI") == "true":
            pytest.fail(str(error))
        pytest.skip(str(error))


def environment(commit=COMMIT):
    """Returns the variables under which this Python imports the release, not the working tree."""
    folder = tree_or_skip(commit)
    return os.environ | {"PYTHONPATH": f"{folder / 'operator'}{os.pathsep}{folder / 'elements'}"}


def _archive(commit):
    try:
        return subprocess.run(
            ["git", "-C", CHECKOUT, "archive", commit], capture_output=True, check=True
        ).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        raise ReleaseMissingError(
            f"git cannot read the release's commit {commit[:7]} in {CHECKOUT}. "
            "Use a full clone, or run `git fetch --unshallow`."
        ) from error
