"""Says where compiled kernels are kept. It does not import numba, so the CLI can ask too."""

import hashlib
import os
import tempfile
from functools import cache
from importlib.metadata import version
from pathlib import Path


@cache
def source_digest(bounds_checked: bool) -> str:
    """A hash of all that the built-in kernels are compiled from."""
    digest = hashlib.sha256(f"{version('numba')} {bounds_checked}".encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def find(digest: str) -> Path | None:
    """The image's folder, or one in the user's cache. None if that cannot be written to."""
    if shipped := os.environ.get("COCO_KERNEL_CACHE"):
        return Path(shipped)
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = home / "coco-sfc" / "kernels" / digest
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder
