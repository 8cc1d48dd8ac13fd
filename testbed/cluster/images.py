"""Builds container images with buildah, on a base image that is made from Debian's packages.

Images and their layers are cached outside the checkout.
"""

import contextlib
import fcntl
import shutil
import ssl
from pathlib import Path

from testbed import release
from testbed.cluster.shell import run
from testbed.paths import CACHE, CHECKOUT

REPOSITORY = "localhost/coco-sfc"
PAUSE = "localhost/pause:1"
RELEASE = f"localhost/coco-sfc-release:{release.COMMIT[:7]}"
RELEASE_PLUG_IN = f"localhost/coco-plug-in:{release.COMMIT[:7]}"
# Debian's builds of the programs stand in for the public images that the examples name.
WORKLOAD = "localhost/workload:1"
EXAMPLE_IMAGES = (
    "nginxinc/nginx-unprivileged:1.28",
    "curlimages/curl:8.16.0",
    "nicolaka/netshoot:v0.14",
)
_WORKLOAD_PACKAGES = "nginx-light,curl,iproute2,iputils-ping,python3"
_BASE = "localhost/coco-base:trixie"
_BASE_PACKAGES = "python3,python3-venv,python-is-python3,ca-certificates,libstdc++6"
_CA_BUNDLE = "/etc/ssl/certs/ca-certificates.crt"

BUILDAH = (
    "buildah",
    f"--root={CACHE / 'images'}",
    f"--runroot={CACHE / 'images-run'}",
    "--storage-driver=overlay",
    # Without this option the image store would stay mounted on the host.
    "--storage-opt=overlay.skip_mount_home=true",
)


def buildah(*arguments, **options):
    return run(*BUILDAH, *arguments, **options)


@contextlib.contextmanager
def container_of(image):
    container = buildah("from", "--pull-never", image).stdout.strip()
    try:
        yield container
    finally:
        buildah("rm", container)


def ca_bundle_volume():
    """Returns the flag that makes pip in a container trust the certificates that the host does."""
    return f"--volume={ssl.get_default_verify_paths().cafile or _CA_BUNDLE}:{_CA_BUNDLE}:ro"


@contextlib.contextmanager
def _lock(name):
    """Makes a second process wait for a build that is under way, and not repeat it."""
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{name}.lock").open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def _build_from_scratch(name, source, target, *settings):
    with container_of("scratch") as container:
        buildah("add", container, source, target)
        buildah("config", *settings, container)
        buildah("commit", container, name)


def _exists(name):
    return buildah("inspect", "--type=image", name, check=False).returncode == 0


def export(name, archive):
    archive.unlink(missing_ok=True)
    buildah("push", "--disable-compression", name, f"docker-archive:{archive}:{name}")


def push(name, target, verify=True):
    buildah("push", f"--tls-verify={str(verify).lower()}", name, f"docker://{target}")


def export_pause(archive):
    if not _exists(PAUSE):
        catatonit = Path(shutil.which("catatonit")).resolve()
        _build_from_scratch(PAUSE, catatonit, "/pause", '--entrypoint=["/pause", "-P"]')
    export(PAUSE, archive)


def build_on(base, folder, name):
    """Builds the folder's Dockerfile with `base` as its argument BASE."""
    flags = "--isolation=chroot", "--layers", "--pull-never", f"--build-arg=BASE={base}"
    buildah("build", *flags, ca_bundle_volume(), "--tag", name, folder)


def _build_base():
    with _lock("base-image"):
        if _exists(_BASE):
            return
        print("building the base image", flush=True)
        archive = CACHE / "base.tar"
        run("mmdebstrap", "--variant=essential", f"--include={_BASE_PACKAGES}", "trixie", archive)
        _build_from_scratch(_BASE, archive, "/", "--env=PATH=/usr/local/bin:/usr/bin:/usr/sbin")
        archive.unlink()


def build():
    """Builds the working tree's image. Returns its tag, which changes with its content."""
    _build_base()
    print("building the image from the Dockerfile", flush=True)
    build_on(_BASE, CHECKOUT, latest := f"{REPOSITORY}:latest")
    tag = "id-" + buildah("images", "--quiet", latest).stdout.strip()[:12]
    buildah("tag", latest, f"{REPOSITORY}:{tag}")
    for name in buildah("images", "--format={{.Name}}:{{.Tag}}").stdout.split():
        if name.startswith(f"{REPOSITORY}:id-") and not name.endswith(tag):
            buildah("rmi", name, check=False)
    return tag


def build_release():
    """Builds the last release's image, and its example plug-in on that, unless they are cached."""
    _build_base()
    with _lock("release-image"):
        for base, folder, name in (
            (_BASE, release.tree(), RELEASE),
            (RELEASE, release.tree() / "examples/plugin", RELEASE_PLUG_IN),
        ):
            if not _exists(name):
                print(f"building {name}", flush=True)
                build_on(base, folder, name)


def build_workload():
    """Builds the image of the tests' and the examples' pods, unless it is cached."""
    with _lock("workload-image"):
        if _exists(WORKLOAD):
            return
        print(f"building {WORKLOAD}", flush=True)
        archive, config = CACHE / "workload.tar", Path(__file__).with_name("nginx.conf")
        contents = (
            f"--include={_WORKLOAD_PACKAGES}",
            f"--customize-hook=copy-in {config} /etc/nginx",
        )
        run("mmdebstrap", "--variant=essential", *contents, "trixie", archive)
        settings = "--env=PATH=/usr/bin:/usr/sbin", "--cmd=nginx -e stderr"
        _build_from_scratch(WORKLOAD, archive, "/", *settings)
        archive.unlink()
