import asyncio
import os
import subprocess

import pytest

from coco.local.kernel_cache import compile_kernels
from coco.local.process import RUNTIME
from coco.local.run import RunError


def test_a_kernel_that_another_compiler_has_claimed_is_left_to_it(tmp_path):
    claims, cache = tmp_path / "claims", tmp_path / "cache"
    claims.mkdir()
    cache.mkdir()
    variables = os.environ | {"COCO_KERNEL_CLAIMS": str(claims)}
    subprocess.run([*RUNTIME, "--compile"], env=variables, check=True)
    assert list(claims.glob("coco_elements.ports.generator.*"))
    variables["COCO_KERNEL_CACHE"] = str(cache)
    subprocess.run([*RUNTIME, "--compile"], env=variables, check=True)
    assert not list(cache.iterdir())


def test_a_compiler_that_fails_is_an_error(tmp_path, monkeypatch):
    (tmp_path / "numba.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for _ in range(2):  # A failure does not count as a filled cache.
        with pytest.raises(RunError, match="cannot be compiled"):
            asyncio.run(compile_kernels())


def test_no_compiler_is_started_for_a_filled_cache(tmp_path, monkeypatch):
    asyncio.run(compile_kernels())
    (tmp_path / "numba.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    asyncio.run(compile_kernels())  # Any compiler would now fail.
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with pytest.raises(RunError):
        asyncio.run(compile_kernels())
