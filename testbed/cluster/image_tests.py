"""Runs unit tests inside the image, whose Python and libraries can be newer than the checkout's.

    python -m testbed.cluster.image_tests [ARGUMENT OF PYTEST ...]

The container gets the tests but not the source, so they import the product that the image ships.
It has a network namespace of its own, with only a loopback interface.
"""

import hashlib
import os
import re
import shutil
import subprocess
import sys

from testbed import release
from testbed.cluster import images, machine
from testbed.cluster.shell import ClusterError
from testbed.paths import CACHE, CHECKOUT, SHARED

_MOUNTED = (
    *("tests", "testbed", "benchmarks", "examples"),
    *("pyproject.toml", "Dockerfile", "requirements.lock"),
)
_WITH_LOOPBACK_ONLY = "unshare", "--net", "sh", "-ec", 'ip link set lo up; exec "$@"', "sh"


def _requirements(file):
    """Each requirement of a lock file, with the lines that hold its hashes."""
    return re.findall(r"(?m)^\w.*(?:\n .*)*", (CHECKOUT / file).read_text())


def _test_packages(container):
    """Returns a cached folder with the locked packages that only development needs."""
    shipped = {entry.partition("==")[0] for entry in _requirements("requirements.lock")}
    entries = _requirements("requirements-dev.lock")
    wanted = "\n".join(entry for entry in entries if entry.partition("==")[0] not in shipped)
    run = "run", "--isolation=chroot", "--user=0"
    python = images.buildah(*run, container, "python", "--version").stdout
    folder = CACHE / "image-tests" / hashlib.sha256((python + wanted).encode()).hexdigest()[:16]
    if not folder.exists():
        print("installing the test packages for the image's Python", flush=True)
        shutil.rmtree(partial := folder.with_suffix(".partial"), ignore_errors=True)
        partial.mkdir(parents=True)
        (partial / "requirements.txt").write_text(wanted)
        volumes = images.ca_bundle_volume(), f"--volume={partial}:/packages"
        install = "pip install --no-deps --require-hashes --target /packages"
        requirements = "--requirement=/packages/requirements.txt"
        images.buildah(*run, *volumes, container, *install.split(), requirements)
        partial.rename(folder)
    return folder


def _optional_volumes():
    """The public test inputs and the release. Tests that need one skip if it is missing."""
    volumes = {SHARED: "/shared"} if SHARED.is_dir() else {}
    try:
        return volumes | {release.tree(): f"/tmp/coco-sfc/releases/{release.tree().name}"}
    except release.ReleaseMissingError:
        return volumes


def main(arguments):
    machine.prepare()
    with images.container_of(f"{images.REPOSITORY}:{images.build()}") as container:
        volumes = {CHECKOUT / name: f"/checkout/{name}" for name in _MOUNTED}
        volumes |= {_test_packages(container): "/packages"} | _optional_volumes()
        variables = {
            "PYTHONPATH": "/packages:/checkout",
            "XDG_CACHE_HOME": "/tmp",
            "CI": os.environ.get("CI", ""),
        }
        command = [
            *(*_WITH_LOOPBACK_ONLY, *images.BUILDAH, "run", "--isolation=chroot"),
            *("--user=0", "--workingdir=/checkout"),
            *(f"--volume={source}:{target}:ro" for source, target in volumes.items()),
            *(f"--env={name}={value}" for name, value in variables.items()),
            *(container, "python", "-m", "pytest", "-p", "testbed.cluster.image_checks"),
        ]
        return subprocess.run([*command, *arguments]).returncode


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except ClusterError as error:
        sys.exit(str(error))
