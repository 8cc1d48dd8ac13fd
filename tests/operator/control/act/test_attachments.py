from dataclasses import replace

from coco.api.attachment_set import AttachmentSet, AttachmentSetStatus, AttachmentState
from coco.api.status import Endpoint
from coco.control.act.attachments import pods_for_cores, sets_for_agents
from coco.control.backend import PortName
from coco.control.decide import admission, rollout
from coco.control.layout import Layout
from coco.control.settings import Settings
from coco.control.steps import Decision, Observation
from coco.control.workloads import Selection, SetName, Workload
from coco_elements.protocol.plan import EGRESS, INGRESS, digest
from testbed.manifests import chain, requests

POD = Workload("a", "uid-a", node="n", address="10.0.0.1", running=True)
OLD, NEW = SetName("old", "n"), SetName("new", "n")
ENDPOINTS = {
    PortName(name, step): Endpoint(address="10.96.0.1", port=1)
    for name in ("old", "new")
    for step in (INGRESS, EGRESS)
}


def key_of(claim):
    return digest(claim)[:18]


def running(**pods):
    ingress = {"pods": {"selector": {}, **pods}}
    asked = requests(chain("old", ingress=ingress), chain("new", ingress=ingress))
    layout = admission.admit(Layout(), asked, None, Settings()).layout
    return rollout.advance(layout, rollout.RolloutInput(dict.fromkeys(layout.pools)))


def step(holder, specs=None, states=(), informed=True, endpoints=ENDPOINTS, layout=None, pod=POD):
    """Returns the names that the cores get by chain, and the sets."""
    layout = layout or running()
    held = {name: (pod,) * (name == holder) for name in layout.chains}
    decision = replace(Decision(layout, {}), selection=Selection(held))
    status = AttachmentSetStatus(pods=list(states))
    observed = {name: AttachmentSet(spec=s, status=status) for name, s in (specs or {}).items()}
    observation = Observation(0, {}, {}, workloads={pod.uid: pod}, attachment_sets=observed)
    cores = {} if informed is None else dict.fromkeys(layout.pools, informed)
    listed = pods_for_cores(decision, observation, key_of)
    sets = sets_for_agents(decision, observation, endpoints, cores, key_of)
    return {name: [item.name for item in pods] for name, pods in listed.items()}, sets


def members(sets):
    return {name: [pod.name for pod in spec.pods] for name, spec in sets.items()}


def test_the_cores_learn_of_a_pod_before_its_agent():
    assert step("old", informed=False) == ({"old": ["a"]}, {})
    _, sets = step("old")
    assert members(sets) == {OLD: ["a"]}
    assert step("old", sets, informed=False, endpoints={})[1] == sets


def test_the_cores_forget_a_pod_after_its_agent():
    cores, emptied = step(None, step("old")[1])
    assert (cores, members(emptied)) == ({"old": ["a"]}, {OLD: []})
    detaching = AttachmentState(uid=POD.uid, address=POD.address, state="Detaching")
    assert step(None, emptied, [detaching]) == (cores, emptied)
    assert step(None, emptied) == ({}, {})


def test_a_pod_stays_with_its_old_chain_until_the_new_one_can_take_it():
    _, sets = step("old")
    assert members(step("new", sets, informed=False)[1]) == {OLD: ["a"]}
    assert members(step("new", sets)[1]) == {OLD: [], NEW: ["a"]}


def test_a_pod_with_a_new_address_gets_a_new_key():
    _, before = step("old")
    _, after = step("old", before, pod=POD._replace(address="10.0.0.2"))
    assert before[OLD].pods[0].key != after[OLD].pods[0].key


def test_only_a_chain_with_bypass_tells_its_agents_that_it_is_down():
    assert step("old", informed=None)[1][OLD].serving
    lenient = running(onFailure="bypass")
    assert step("old", layout=lenient)[1][OLD].serving
    assert not step("old", informed=None, layout=lenient)[1][OLD].serving
