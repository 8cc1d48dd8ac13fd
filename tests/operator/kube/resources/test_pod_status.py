import pytest

from coco.kube.resources import pod_status


@pytest.mark.parametrize(
    ("containers_ready", "ready", "spec", "leaving"),
    [
        ("True", "False", {}, pod_status.NODE_LOST),
        ("True", "True", {}, None),
        ("False", "False", {}, None),
        ("True", "False", {"readinessGates": [{"conditionType": "mesh"}]}, None),
    ],
    ids=["node lost", "running", "container down", "readiness gate"],
)
def test_a_pod_must_go_when_its_node_is_not_ready(containers_ready, ready, spec, leaving):
    conditions = [
        {"type": "ContainersReady", "status": containers_ready},
        {"type": "Ready", "status": ready},
    ]
    pod = {"metadata": {}, "spec": spec, "status": {"conditions": conditions}}
    assert pod_status.state(pod).leaving == leaving
