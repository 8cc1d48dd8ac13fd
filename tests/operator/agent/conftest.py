import pytest

from tests.support import pod_network


@pytest.fixture
def node(tmp_path):
    if reason := pod_network.unmet_requirement():
        pytest.skip(reason)
    with pod_network.PodNetwork(tmp_path) as network:
        yield network
