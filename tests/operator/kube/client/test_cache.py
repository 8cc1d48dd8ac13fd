from coco.kube.client.cache import difference


def test_what_the_server_adds_is_no_difference():
    actual = {"spec": {"type": "NodePort", "ports": [{"port": 1, "nodePort": 3}]}}
    assert difference({"spec": {"ports": [{"port": 1}]}, "data": None}, actual) == {}
    assert difference({"spec": {"ports": [{"port": 2}]}}, actual) == {
        "spec": {"ports": [{"port": 2}]}
    }
