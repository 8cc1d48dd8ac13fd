from coco.kube.client.api import CHAINS, PROFILES
from coco.kube.inputs import chains
from coco.kube.options import Options
from testbed.manifests import chain


def test_a_chain_that_triggers_a_bug_while_it_is_read_stalls_only_itself(monkeypatch):
    resolve = chains.resolve

    def faulty(resource, *rest):
        return 1 / 0 if resource.metadata.name == "bad" else resolve(resource, *rest)

    monkeypatch.setattr(chains, "resolve", faulty)
    listed = {name: chain(name) for name in ("bad", "good")}
    for name, item in listed.items():
        item["metadata"] |= {"uid": name, "generation": 1, "creationTimestamp": ""}
    found = chains.ChainReader({CHAINS: listed, PROFILES: {}}, Options(image="i")).read()
    assert [problem.reason for problem in found["bad"].problems] == ["PlacementFailed"]
    assert found["good"].chain
