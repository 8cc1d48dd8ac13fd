"""Builds the product's image from the Dockerfile, on a base made from Debian's packages."""

import shutil
import ssl
from pathlib import Path

from testbed.cluster.constants import CHECKOUT
from testbed.cluster.programs import CACHE
from testbed.cluster.shell import run

REPOSITORY = "localhost/coco-sfc"
PAUSE = "localhost/pause:1"
_BASE = "localhost/coco-base:trixie"
_BASE_PACKAGES = "python3,python3-venv,python-is-python3,ca-certificates,libstdc++6"


def _buildah(*arguments, **options):
    storage = "--root", CACHE / "images", "--runroot", CACHE / "images-run"
    # Without this option the store would stay mounted on the host.
    overlay = "--storage-driver=overlay", "--storage-opt=overlay.skip_mount_home=true"
    return run("buildah", *storage, *overlay, *arguments, **options)


def _from_scratch(name, source, target, *settings):
    container = _buildah("from", "scratch").stdout.strip()
    try:
        _buildah("add", container, source, target)
        _buildah("config", *settings, container)
        _buildah("commit", container, name)
    finally:
        _buildah("rm", container)


def _exists(name):
    return _buildah("inspect", "--type=image", name, check=False).returncode == 0


def export(name, archive):
    archive.unlink(missing_ok=True)
    _buildah("push", "--disable-compression", name, f"docker-archive:{archive}:{name}")


def push(name, target, verify=True):
    _buildah("push", f"--tls-verify={str(verify).lower()}", name, f"docker://{target}")


def export_pause(archive):
    if not _exists(PAUSE):
        catatonit = Path(shutil.which("catatonit")).resolve()
        _from_scratch(PAUSE, catatonit, "/pause", '--entrypoint=["/pause", "-P"]')
    export(PAUSE, archive)


def build_on(base, folder, name):
    # pip must trust whatever this machine trusts.
    bundle = "/etc/ssl/certs/ca-certificates.crt"
    trusted = ssl.get_default_verify_paths().cafile or bundle
    flags = "--isolation=chroot", "--layers", "--pull-never", f"--build-arg=BASE={base}"
    _buildah("build", *flags, f"--volume={trusted}:{bundle}:ro", "--tag", name, folder)


def build():
    """Returns the image's tag, which changes with its content."""
    if not _exists(_BASE):
        print("building the base image", flush=True)
        archive = CACHE / "base.tar"
        run("mmdebstrap", "--variant=essential", f"--include={_BASE_PACKAGES}", "trixie", archive)
        _from_scratch(_BASE, archive, "/", "--env=PATH=/usr/local/bin:/usr/bin:/usr/sbin")
        archive.unlink()
    print("building the image from the Dockerfile", flush=True)
    build_on(_BASE, CHECKOUT, latest := f"{REPOSITORY}:latest")
    tag = "id-" + _buildah("images", "--quiet", latest).stdout.strip()[:12]
    _buildah("tag", latest, f"{REPOSITORY}:{tag}")
    for name in _buildah("images", "--format={{.Name}}:{{.Tag}}").stdout.split():
        if name.startswith(f"{REPOSITORY}:id-") and not name.endswith(tag):
            _buildah("rmi", name, check=False)
    return tag
