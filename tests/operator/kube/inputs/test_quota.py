"""The parts of the Kubernetes backend that are plain functions."""

import re

import pytest

from coco.control.backend import PortName
from coco.kube.client.cache import difference
from coco.kube.inputs import quota
from coco.kube.options import Options
from coco.kube.resources import names, pod_spec
from coco.manifests.resolve import Pool

OPTIONS = Options(image="i", max_cores=10)


@pytest.mark.parametrize(
    ("hard", "used", "cores"),
    [
        ({"requests.cpu": "3500m"}, {"requests.cpu": "1"}, 3),
        ({"cpu": "4"}, {"cpu": "2500m"}, 2),
        ({"pods": "3", "limits.memory": "1Gi"}, {"pods": "1", "limits.memory": "512Mi"}, 2),
        ({"limits.cpu": "1"}, {"limits.cpu": "5"}, 0),
        ({"services": "1"}, {}, 10),
    ],
)
def test_the_budget_is_what_others_leave_of_the_quota(hard, used, cores):
    ours = pod_spec.build({"name": "core"}, "", Pool(), None, OPTIONS)
    quotas = [{"metadata": {"name": "q"}, "spec": {"hard": hard}, "status": {"used": used}}]
    budget, source = quota.budget(quotas, [ours], OPTIONS)
    assert budget == cores
    assert source.endswith("ResourceQuota q" if cores < 10 else "maxCores")


def test_every_chain_name_gives_a_service_name_of_its_own():
    chains = ["web", "a.b", "a-b", "1st", "x" * 55, "x" * 56, "x" * 253]
    found = {names.service_name(PortName(chain, ":ingress")) for chain in chains}
    assert len(found) == len(chains)
    assert all(re.fullmatch("[a-z][-a-z0-9]{0,62}", name) for name in found)
    assert "web-ingress" in found


def test_what_the_server_adds_is_no_difference():
    actual = {"spec": {"type": "NodePort", "ports": [{"port": 1, "nodePort": 3}]}}
    assert difference({"spec": {"ports": [{"port": 1}]}, "data": None}, actual) == {}
    assert difference({"spec": {"ports": [{"port": 2}]}}, actual) == {
        "spec": {"ports": [{"port": 2}]}
    }
