import pytest

from testbed.cluster import lifecycle
from testbed.workloads import Workloads


@pytest.fixture
def pods(space):
    lifecycle.load_workload_images()
    workloads = Workloads(space)
    workloads.wait_for_gates()
    return workloads
