"""Infeasible needs a node that the test cluster does not have; Deferred is tested there too."""

import asyncio

import pytest

from coco.kube.options import Options
from coco.kube.resources import pod_spec
from coco.kube.resources.pod_resize import PodResizer
from coco.manifests.resolve import Pool
from coco.scaling.pod_size import PodSize


class Patches(list):
    async def patch(self, _kind, _name, patch, part):
        assert part == "resize"
        self.append(patch["spec"]["containers"][0]["resources"])


@pytest.mark.parametrize("reason", ["Deferred", "Infeasible"])
def test_a_refused_request_is_taken_back_so_that_the_limit_can_rise(reason):
    def pod(asked, *conditions):
        built = pod_spec.build({"name": "core"}, "", Pool(), asked, Options(image="i"))
        container = {"name": "core", "allocatedResources": {"cpu": "100m"}}
        return built | {"status": {"conditions": conditions, "containerStatuses": [container]}}

    resizer, wanted = PodResizer(patches := Patches()), PodSize(400, 800)
    pending = {"type": "PodResizePending", "reason": reason, "message": "no room"}
    asyncio.run(resizer.resize(pod(wanted, pending), wanted))
    asyncio.run(resizer.resize(pod(PodSize(100, 800)), wanted))
    assert patches == [{"requests": {"cpu": "100m"}, "limits": {"cpu": "800m"}}]
    assert resizer.problem("core").reason == reason
    asyncio.run(resizer.resize(pod(PodSize(100, 200)), PodSize(100, 200)))
    assert resizer.problem("core") is None
