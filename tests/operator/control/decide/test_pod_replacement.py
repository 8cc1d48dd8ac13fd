from coco.api.status import Problem
from coco.control.backend import NO_CAPACITY, CoreState
from coco.control.decide import pod_replacement
from coco.kube.resources import pod_status
from tests.support.layouts import advanced, reservations_of, spread

OLD, LEAVING = CoreState(outdated=True), CoreState(leaving="is being deleted")
FULL, BAD_IMAGE = Problem(NO_CAPACITY, "cannot be scheduled"), Problem("ImagePullFailed", "cannot")


def test_an_upgrade_replaces_one_pod_at_a_time():
    layout = spread(2, 90)[0].layout
    cores = dict.fromkeys(layout.pools, OLD)
    layout, made = pod_replacement.replace(layout, cores, cores)
    assert [d.message for d in made] == [
        "Core core-1 is from before an upgrade, so core-3 takes its place."
    ]
    cores["core-3"] = CoreState()
    for _ in range(3):
        layout = advanced(layout)
        assert pod_replacement.replace(layout, cores, cores) == (layout, [])
    del cores["core-1"]
    assert pod_replacement.replace(layout, cores, {"core-2"})[1] == []
    assert "core-4 takes" in pod_replacement.replace(layout, cores, cores)[1][0].message


def test_state_is_given_up_only_where_waiting_cannot_help():
    def gives_up(state, problem=None, answering=("core-1", "core-2")):
        cores = {"core-1": state, "core-2": CoreState()}
        layout, _ = pod_replacement.replace(running, cores, answering)
        assert reservations_of(layout) != reservations_of(running)
        problems = {"core-3": problem} if problem else {}
        return bool(pod_replacement.give_up(layout, cores, answering, problems)[1])

    running = spread(2, 90)[0].layout
    assert not gives_up(LEAVING)
    assert not gives_up(OLD, BAD_IMAGE)
    assert gives_up(OLD, FULL)
    assert gives_up(LEAVING, BAD_IMAGE)
    assert gives_up(LEAVING, answering=["core-2"])


def test_a_node_that_hands_out_whole_cores_is_explained():
    status = {"phase": "Failed", "reason": "SMTAlignmentError", "message": "not a multiple of 2"}
    problem = pod_status.state({"metadata": {}, "spec": {}, "status": status}).problem
    assert "set cpusPerCore" in problem.message
