"""What runs stays, moves wait for room, and a solve holds up nothing."""

import asyncio
import threading

from benchmarks.support import instances
from coco.control.decide import background, rollout
from coco.control.decide.admission import decide
from coco.control.decide.rebase import rebase
from coco.control.decide.rollout import View
from coco.control.layout import Layout
from coco.control.settings import Settings
from coco.placement import affinity
from coco.placement.assignment import cores_of
from coco.placement.cost_model import PAPER, CostModel
from coco_elements.protocol.report import ChainReport, CoreReport
from testbed.manifests import chain, element, profile, requests
from tests.operator.control.decide.test_admission import Namespace, sized


def homes(layout):
    return {name: entry.wanted.home for name, entry in layout.chains.items()}


def view_of(layout):
    """Every core answers, and has done what it was told."""
    chains = {n: ChainReport(epoch=e.live.route.epoch) for n, e in layout.chains.items() if e.live}
    basics = {"incarnation": "", "uptime": 0, "cpus": (), "cpu_seconds": 0, "chains": chains}
    reports = {core: CoreReport(core=core, **basics) for core in layout.pools}
    return View(reports, relayed=set(chains))


def advanced(layout):
    return rollout.advance(layout, view_of(layout))


def test_adding_changing_and_removing_a_chain_moves_no_other():
    fleet, settings = instances.fleet(300, 2), Settings(CostModel())

    def apply(layout, *chains):
        layout, refused = decide(layout, requests(*instances.PROFILES, *chains), None, settings)
        assert refused == {}
        return layout

    first = apply(Layout(), *fleet)
    before, elements = homes(first), [element(name, "heavy") for name in "abc"]
    added = apply(first, *fleet, chain("new", *elements, throughput="20MB/s"))
    changed = apply(added, *fleet, chain("new", *elements, throughput="70MB/s"))
    assert homes(added)["new"] != homes(changed)["new"]
    assert before.items() < homes(added).items()
    assert before.items() < homes(changed).items()
    assert homes(apply(changed, *fleet[1:])).items() < before.items()


def spread(count, percent):
    """A core for each chain, which then turns light."""
    space, names = Namespace(budget=count), [f"c{n}" for n in range(count)]
    space.apply(*(sized(name, percent=90) for name in names))
    chains = [sized(name, percent=90) for name in names]
    for number, name in enumerate(names):
        chains[number] = sized(name, percent=percent)
        entry = space.layout.chains[name]
        lighter = requests(profile("p", 0.01), chains[number])[name].chain
        wanted = entry.wanted.model_copy(update={"chain": lighter})
        space.layout.chains[name] = entry.model_copy(update={"wanted": wanted})
    space.layout = advanced(space.layout)
    return space, chains


def test_to_make_room_only_the_emptiest_cores_are_placed_again():
    space, chains = spread(12, 45)
    before = homes(space.layout)
    assert space.apply(*chains, sized("big", percent=95)) == {}
    assert sum(homes(space.layout)[name] != home for name, home in before.items()) == 1


def test_running_chains_move_for_a_large_gain_and_not_for_a_small_one():
    for busy, moved in ((0, True), (3, False)):
        space, chains = spread(2, 45)
        space.budget += busy
        others = [sized(f"o{n}", percent=49, length=2) for n in range(busy)]
        space.apply(*chains, *others)
        # It fits only in two halves, or else whole if the first two chains share a core.
        assert space.apply(*chains, *others, sized("new", percent=40, length=2)) == {}
        assert (space.cores("c0") == space.cores("c1")) == moved
        assert len(space.cores("new")) == (1 if moved else 2)


def test_when_not_all_fit_running_chains_keep_their_place():
    space, chains = spread(3, 60)
    before, flood = homes(space.layout), [sized(f"n{n}", percent=50 + n) for n in range(30)]
    refused = space.apply(*chains, *flood, sized("small", percent=30))
    assert refused == {f"n{n}": "NoRoom" for n in range(30)}
    assert before.items() < homes(space.layout).items()


def test_a_chain_goes_to_a_core_only_when_the_one_before_it_has_left():
    space, chains = spread(2, 45)
    space.apply(*chains, sized("big", percent=95))
    layout = advanced(space.layout)
    assert any(entry.previous for entry in layout.chains.values())
    assert layout.chains["big"].live is None
    unsettled = view_of(space.layout)
    assert rollout.advance(layout, unsettled).chains["big"].live is None
    assert advanced(advanced(layout)).chains["big"].live


def test_chains_that_wait_for_each_other_trade_places_at_once():
    space, _ = spread(2, 90)
    names = {"core-1": "core-2", "core-2": "core-1"}
    swapped = {
        name: entry.model_copy(update={"wanted": entry.wanted.renamed(names)})
        for name, entry in space.layout.chains.items()
    }
    layout = advanced(space.layout.with_chains(swapped))
    assert all(e.previous and e.live.placed == e.wanted for e in layout.chains.values())


def test_a_decision_keeps_what_happened_while_it_was_made():
    space, chains = spread(2, 90)
    start, space.budget = space.layout, None
    space.apply(*chains, sized("new", percent=90))
    moved = start.chains["c0"].wanted.renamed(dict.fromkeys(space.cores("c0"), "core-3"))
    entries = {"c0": start.chains["c0"].model_copy(update={"wanted": moved})}
    pools = start.pools | {"core-3": start.pools["core-1"]}
    now = start.with_chains(entries, pools=pools, next_core=4)
    merged = rebase(start, space.layout, now)
    assert {n: cores_of(home) for n, home in homes(merged).items()} == {
        "c0": {"core-3"},
        "new": {"core-4"},
    }
    assert (sorted(merged.pools), merged.next_core) == (["core-1", "core-3", "core-4"], 5)


def test_the_loop_goes_on_while_a_solve_does(monkeypatch):
    release, wanted = threading.Event(), requests(chain("a"), chain("b"))
    running = decide(Layout(), {"a": wanted["a"]}, None, Settings(PAPER)).layout
    monkeypatch.setattr(background, "decide", lambda *words: release.wait() and decide(*words))

    async def scenario():
        deciding = background.Decider(Settings(PAPER))
        layout, _ = await deciding.step(running, wanted, None)
        assert (layout, deciding.pending) == (running, {"b"})
        layout = advanced(layout)
        release.set()
        while deciding.busy:
            layout, _ = await deciding.step(layout, wanted, None)
            await asyncio.sleep(0.01)
        assert (list(layout.chains), deciding.pending) == (["a", "b"], set())
        assert layout.chains["a"].live

    asyncio.run(scenario())


def test_a_pod_of_two_cpus_is_filled_before_another_is_taken():
    space = Namespace(budget=4)
    chains = [sized(name, percent=90, cpusPerCore=2) for name in "abcde"]
    for count, pools in ((1, 2), (2, 2), (3, 4), (4, 4)):
        assert space.apply(*chains[:count]) == {}
        assert list(space.layout.pools) == ["core-1", "core-1.1", "core-2", "core-2.1"][:pools]
    assert space.apply(*chains) == {"e": "NoRoom"}
    assert rollout.startable(space.layout, [], 3) == ["core-1", "core-1.1"]


def test_a_pods_peers_come_from_the_busiest():
    space = Namespace()
    space.apply(sized("c", percent=90, length=3))
    placed = space.layout.chains["c"].wanted
    first, middle, last = (placed.home[f"e{n}"][0].core for n in range(3))
    assert affinity.peers(first, [placed]) == [(middle, 90)]
    again = placed.renamed({first: middle})
    assert affinity.peers(middle, [placed, again]) == [(last, 180), (first, 90)]
