"""Builds the cluster's programs from the Go modules in `tools/`.

Only the standard library is used, so that the build can start before anything is installed.
Binaries are cached outside the checkout, keyed by the module's files and its build flags.
"""

import fcntl
import hashlib
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from testbed.paths import CACHE

TOOLS = Path(__file__).parent / "tools"
KUBERNETES_VERSION = "v1.37.2"


@dataclass(frozen=True)
class Module:
    name: str
    programs: dict[str, str]  # binary name -> Go package
    tags: str = ""
    ldflags: str = ""
    cgo: bool = False

    @property
    def folder(self) -> Path:
        digest = hashlib.sha256(repr(self).encode())
        for source in sorted((TOOLS / self.name).iterdir()):
            digest.update(source.read_bytes())
        return CACHE / "programs" / f"{self.name}-{digest.hexdigest()[:16]}"


def _version_flags() -> str:
    major, minor, _ = KUBERNETES_VERSION.removeprefix("v").split(".")
    values = {"gitVersion": KUBERNETES_VERSION, "gitMajor": major, "gitMinor": minor}
    packages = ("k8s.io/component-base/version", "k8s.io/client-go/pkg/version")
    return " ".join(f"-X {p}.{key}={value}" for p in packages for key, value in values.items())


def _commands(prefix: str, names: str) -> dict[str, str]:
    return {name: f"{prefix}/cmd/{name}" for name in names.split()}


MODULES = (
    Module(
        "kubernetes",
        _commands(
            "k8s.io/kubernetes",
            "kube-apiserver kube-controller-manager kube-scheduler kubelet kube-proxy kubectl",
        ),
        ldflags=_version_flags(),
    ),
    Module("etcd", {"etcd": "go.etcd.io/etcd/server/v3"}),
    Module(
        "containerd",
        _commands("github.com/containerd/containerd/v2", "containerd containerd-shim-runc-v2 ctr"),
        tags="no_btrfs,no_devmapper,no_zfs",
    ),
    Module("runc", {"runc": "github.com/opencontainers/runc"}, tags="seccomp", cgo=True),
    Module("helm", _commands("helm.sh/helm/v4", "helm")),
    Module("coredns", {"coredns": "."}),
)


def _compile(module: Module, name: str, target: Path) -> None:
    print(f"building {name}", flush=True)
    started = time.monotonic()
    partial = target.with_suffix(".partial")
    # Without inlining and debug data, and with less garbage collection, a build is much faster.
    command = ["go", "build", "-buildvcs=false", "-gcflags=all=-l -dwarf=false"]
    command += [f"-tags={module.tags}", f"-ldflags=-s -w {module.ldflags}"]
    subprocess.run(
        [*command, "-o", partial, module.programs[name]],
        cwd=TOOLS / module.name,
        env={**os.environ, "CGO_ENABLED": str(int(module.cgo)), "GOGC": "400"},
        check=True,
    )
    partial.rename(target)
    print(f"built {name} in {time.monotonic() - started:.0f} s", flush=True)


def _build_module(module: Module) -> dict[str, Path]:
    module.folder.mkdir(parents=True, exist_ok=True)
    paths = {name: module.folder / name for name in module.programs}
    for name, path in paths.items():
        if not path.exists():
            _compile(module, name, path)
    return paths


def build() -> dict[str, Path]:
    """Returns every program's path, after building those that the cache lacks."""
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / "programs.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        # Two modules are built at a time, so that one compiles while the other downloads or links.
        with ThreadPoolExecutor(2) as pool:
            built = list(pool.map(_build_module, MODULES))
    return {name: path for paths in built for name, path in paths.items()}


if __name__ == "__main__":
    build()
