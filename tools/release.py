"""`make release REGISTRY=HOST/PATH` pushes the image, and a chart that refers to it."""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

from testbed.cluster import images, machine, programs
from testbed.cluster.shell import ClusterError, run

CHECKOUT = Path(__file__).resolve().parents[1]
_CHART = CHECKOUT / "charts/coco"


def _run(*command: object) -> None:
    subprocess.run([str(word) for word in command], check=True)


def _is_usable(tool: str) -> bool:
    """Tells whether the tool works. Docker's client may be installed without its engine."""
    return bool(shutil.which(tool)) and not run(tool, "info", check=False).returncode


def _push_image(name: str, base: str | None, plain_http: bool) -> None:
    if builder := next(filter(_is_usable, ("docker", "podman")), None):
        _run(
            builder, "build", *([f"--build-arg=BASE={base}"] if base else []), "-t", name, CHECKOUT
        )
        insecure = ["--tls-verify=false"] if plain_http and builder == "podman" else []
        _run(builder, "push", *insecure, name)
        return
    print(
        "There is no Docker or Podman, so the image is built as for the test cluster.", flush=True
    )
    machine.prepare()
    if base:
        images.build_on(base, CHECKOUT, built := f"{images.REPOSITORY}:release")
    else:
        built = f"{images.REPOSITORY}:{images.build()}"
    images.push(built, name, verify=not plain_http)


def _push_chart(registry: str, version: str, plain_http: bool) -> None:
    helm = shutil.which("helm") or programs.build()["helm"]
    with tempfile.TemporaryDirectory() as folder:
        values = shutil.copytree(_CHART, Path(folder, "coco")) / "values.yaml"
        named = f"repository: {registry}/coco-sfc"
        values.write_text(values.read_text().replace("repository: coco-sfc", named, 1))
        versions = f"--version={version}", f"--app-version={version}"
        _run(helm, "package", values.parent, *versions, f"--destination={folder}")
        archive = Path(folder, f"coco-{version}.tgz")
        _run(helm, "push", archive, f"oci://{registry}/charts", *["--plain-http"] * plain_http)


def main() -> None:
    parser = argparse.ArgumentParser(prog="make release", description=__doc__)
    parser.add_argument("registry")
    current = yaml.safe_load((_CHART / "Chart.yaml").read_text())["version"]
    parser.add_argument("--version", default=current)
    parser.add_argument("--base", help="the image to build on, in place of the Dockerfile's")
    arguments = parser.parse_args()
    registry, version = arguments.registry.removeprefix("oci://").rstrip("/"), arguments.version
    if not re.fullmatch(r"[-A-Za-z0-9.]+(:[0-9]+)?(/[-a-z0-9._]+)*", registry):
        sys.exit("name the registry to push to, as in: make release REGISTRY=registry.example/team")
    if not re.fullmatch(r"[0-9]+\.[0-9]+\.[0-9]+(-[-A-Za-z0-9.]+)?", version):
        sys.exit(f"VERSION must be like 1.2.3 or 1.2.3-rc.1, not {version!r}")
    plain_http = bool(re.match(r"(localhost|127(\.[0-9]+){3})(:|/|$)", registry))
    try:
        # The image goes first, so that no chart ever names one that is missing.
        _push_image(f"{registry}/coco-sfc:{version}", arguments.base, plain_http)
        _push_chart(registry, version, plain_http)
    except (ClusterError, subprocess.CalledProcessError) as error:
        sys.exit(str(error))
    source = f"oci://{registry}/charts/coco --version {version}{' --plain_http-http' * plain_http}"
    print(f"Install it with: helm install coco {source} -n coco-system --create-namespace --wait")


if __name__ == "__main__":
    main()
