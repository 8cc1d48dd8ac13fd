from coco.control.decide import rollout
from coco.control.decide.admission import admit
from coco.control.decide.rollout import RolloutInput
from coco.control.layout import Layout
from coco.control.settings import Settings
from coco.placement.cost_model import PAPER
from coco_elements.protocol.report import ChainReport, CoreReport
from testbed.manifests import chain, element, profile, requests

ONE, TWO = "core-1", "core-2"


def wanting(layout, percent=10, **more):
    wanted = chain("c", element("a", "p"), element("b", "p"), throughput=f"{percent}MB/s", **more)
    return admit(layout, requests(profile("p", 0.01), wanted), None, Settings(PAPER)).layout


def answering(*cores, epoch=None, **more):
    chains = {"c": ChainReport(epoch=epoch)}
    basics = {"incarnation": "", "uptime": 0, "cpus": (), "cpu_seconds": 0, "chains": chains}
    return RolloutInput({core: CoreReport(core=core, **basics) for core in cores}, **more)


def running(percent=10):
    return rollout.advance(wanting(Layout(), percent), answering(ONE, TWO))


def test_a_chain_stays_where_it_is_until_its_new_core_answers_and_is_ready():
    before = running()
    layout = rollout.advance(wanting(before, 60), answering(ONE, epoch=1))
    assert layout.chains["c"].live == before.chains["c"].live
    assert rollout.advance(layout, answering(ONE, TWO, epoch=1, unready={TWO})) == layout
    entry = rollout.advance(layout, answering(ONE, TWO, epoch=1)).chains["c"]
    assert entry.previous == before.chains["c"].live
    assert entry.live.route.cores == {ONE, TWO}


def test_an_old_core_goes_only_after_the_handover_and_the_relay():
    layout = rollout.advance(wanting(running(60), 10), answering(ONE, TWO, epoch=1))
    epoch = layout.chains["c"].live.route.epoch
    layout = rollout.advance(layout, answering(ONE, TWO, epoch=1))
    assert layout.chains["c"].previous
    layout = rollout.advance(layout, answering(ONE, TWO, epoch=epoch))
    assert not layout.chains["c"].previous
    assert len(layout.pools) == 2
    layout = rollout.advance(layout, answering(ONE, TWO, epoch=epoch, relayed={"c"}))
    assert len(layout.pools) == 1


def test_a_new_reservation_alone_needs_no_handover():
    entry = rollout.advance(wanting(running(), 20), answering(ONE, epoch=1)).chains["c"]
    assert (entry.previous, entry.live.route.epoch, entry.live.placed) == (None, 1, entry.wanted)


def test_a_handover_that_cannot_begin_is_taken_back_when_the_user_does():
    layout = rollout.advance(wanting(running(), 60), answering(ONE, TWO, epoch=1))
    layout = rollout.advance(wanting(layout, 10), answering(ONE, epoch=1))
    assert layout.chains["c"].routes[0].epoch == 1
    assert layout.chains["c"].live.placed == layout.chains["c"].wanted


def test_a_change_of_pool_starts_the_new_core_first():
    layout = rollout.advance(wanting(running(), cpuPolicy="Shared"), answering(ONE, budget=2))
    assert rollout.startable(layout, [ONE], 2) == [ONE, TWO]


def test_a_change_of_pool_stops_first_when_it_is_in_its_own_way():
    moving = wanting(running(), cpuPolicy="Shared")
    assert rollout.startable(moving, [ONE], 1) == [ONE]
    for view in (answering(ONE, budget=1), answering(ONE, no_capacity={TWO})):
        assert list(rollout.advance(moving, view).pools) == [TWO]


def test_a_chain_is_not_stopped_for_nodes_that_it_does_not_occupy():
    moving = wanting(running(), nodeSelector={"role": "other"})
    assert rollout.advance(moving, answering(ONE, no_capacity={TWO})).chains["c"].live
