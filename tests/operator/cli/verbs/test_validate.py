from testbed.manifests import chain, element, profile


def test_validate_refuses_what_no_budget_could_run(coco):
    status, _, stderr = coco("validate", [profile("p", 1000), chain("c", element("a", "p"))])
    assert (status, "would not fit even as 256 replicas" in stderr) == (1, True)


def test_a_misspelt_pause_is_a_mistake(coco):
    resource = chain("c")
    resource["metadata"]["annotations"] = {"coco-sfc.io/scaling-paused": "yes"}
    status, _, stderr = coco("validate", [resource])
    assert status == 2
    assert 'must be "true" or "false"' in stderr


def test_a_null_field_is_valid_and_gets_a_warning(coco):
    config = {"default": None, "rules": [{"action": "allow", "src": None}]}
    status, found, stderr = coco("validate", [chain("c", element("a", config=config))])
    assert status == 0
    assert "config.rules[0].src: is null, so the rule matches every value" in stderr
    fields = [warning["field"].rpartition(".")[2] for warning in found["warnings"]]
    assert fields == ["default", "src"]
