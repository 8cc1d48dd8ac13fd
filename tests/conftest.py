import asyncio
import gc
import os
import sys

import hypothesis
import pytest

from coco.local.kernel_cache import compile_kernels

# Every kernel in the tests, also in the cores that they start, runs with its bounds checked.
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")
# The tests start Python hundreds of times. It should neither compile our source each time nor
# start numpy's threads, which spin for a while.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

hypothesis.settings.register_profile(
    "coco", deadline=None, derandomize=True, suppress_health_check=list(hypothesis.HealthCheck)
)
hypothesis.settings.load_profile("coco")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than there are CPUs, since many tests wait for packets."""
    return min(len(os.sched_getaffinity(0)) + 1, 8)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """Fills the kernel cache before the workers start, or each would compile all kernels."""
    asyncio.run(compile_kernels())


def pytest_collection_finish():
    # The garbage collector would otherwise walk all of numba's objects again and again.
    gc.freeze()
