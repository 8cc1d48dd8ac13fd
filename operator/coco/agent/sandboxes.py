"""Finds pods' network namespaces through /proc, and enters them."""

import contextlib
import ctypes
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

_CLONE_NEWNET = 0x40000000
# The kubelet names a pod's cgroup after its uid. The systemd driver writes "_" for "-".
_POD_CGROUP = re.compile(r"pod([0-9a-f]{8}(?:[-_][0-9a-f]{4}){3}[-_][0-9a-f]{12})")
_libc = ctypes.CDLL(None, use_errno=True)


def _start_time(pid: int) -> int:
    return int(Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[19])


def _set_namespace(descriptor: int) -> None:
    if _libc.setns(descriptor, _CLONE_NEWNET):
        code = ctypes.get_errno()
        raise OSError(code, f"cannot enter the network namespace: {os.strerror(code)}")


@contextlib.contextmanager
def in_network_namespace(namespace: BinaryIO) -> Iterator[None]:
    """Moves the calling thread into an opened network namespace while the block runs."""
    with Path("/proc/thread-self/ns/net").open("rb") as own:
        _set_namespace(namespace.fileno())
        try:
            yield
        finally:
            _set_namespace(own.fileno())


class Sandbox(NamedTuple):
    """A pod's oldest process, which the runtime started and the workload has no control of."""

    started: int
    pid: int

    @classmethod
    def of(cls, pid: int) -> "Sandbox":
        return cls(_start_time(pid), pid)

    def exists(self) -> bool:
        try:
            return _start_time(self.pid) == self.started
        except OSError:
            return False

    def has_device(self, name: str) -> bool:
        """It reads /proc, and does not enter the namespace."""
        try:
            return f"{name}:".encode() in Path(f"/proc/{self.pid}/net/dev").read_bytes().split()
        except OSError:
            return False

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """Moves the calling thread into the pod's network namespace while the block runs."""
        with Path(f"/proc/{self.pid}/ns/net").open("rb") as namespace:
            if not self.exists():
                raise ProcessLookupError("its sandbox has ended")
            with in_network_namespace(namespace):
                yield


def find() -> dict[str, Sandbox]:
    """Returns the sandbox of each pod on this node, by the pod's uid."""
    found: dict[str, Sandbox] = {}
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):  # The process has ended.
            if match := _POD_CGROUP.search((folder / "cgroup").read_text(errors="replace")):
                uid, sandbox = match[1].replace("_", "-"), Sandbox.of(int(folder.name))
                found[uid] = min(sandbox, found.get(uid, sandbox))
    return found
