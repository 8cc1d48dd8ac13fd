import pytest

from coco.kube.inputs import quota
from coco.kube.options import Options
from coco.kube.resources import pod_spec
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
