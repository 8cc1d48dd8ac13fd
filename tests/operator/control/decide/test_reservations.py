"""Running chains stay where they are, unless there is a good reason to move them."""

from benchmarks.support import instances
from coco.control.decide import rollout
from coco.control.decide.admission import admit
from coco.control.layout import Layout
from coco.control.settings import Settings
from coco.placement import affinity
from coco.placement.cost_model import CostModel
from testbed.manifests import chain, element, requests
from tests.support.layouts import AdmittedChains, reservations_of, sized, spread


def test_adding_changing_and_removing_a_chain_moves_no_other():
    fleet, settings = instances.fleet(300, 2), Settings(CostModel())

    def apply(layout, *chains):
        layout, refused = admit(layout, requests(*instances.PROFILES, *chains), None, settings)
        assert refused == {}
        return layout

    first = apply(Layout(), *fleet)
    before, elements = reservations_of(first), [element(name, "heavy") for name in "abc"]
    added = apply(first, *fleet, chain("new", *elements, throughput="20MB/s"))
    changed = apply(added, *fleet, chain("new", *elements, throughput="70MB/s"))
    assert reservations_of(added)["new"] != reservations_of(changed)["new"]
    assert before.items() < reservations_of(added).items()
    assert before.items() < reservations_of(changed).items()
    assert reservations_of(apply(changed, *fleet[1:])).items() < before.items()


def test_to_make_room_only_the_emptiest_cores_are_placed_again():
    namespace, chains = spread(12, 45)
    before = reservations_of(namespace.layout)
    assert namespace.apply(*chains, sized("big", percent=95)) == {}
    assert (
        sum(reservations_of(namespace.layout)[name] != home for name, home in before.items()) == 1
    )


def test_running_chains_move_for_a_large_gain_and_not_for_a_small_one():
    for busy, moved in ((0, True), (3, False)):
        namespace, chains = spread(2, 45)
        namespace.budget += busy
        others = [sized(f"o{n}", percent=49, length=2) for n in range(busy)]
        namespace.apply(*chains, *others)
        # It fits only in two halves, or else whole if the first two chains share a core.
        assert namespace.apply(*chains, *others, sized("new", percent=40, length=2)) == {}
        assert (namespace.cores("c0") == namespace.cores("c1")) == moved
        assert len(namespace.cores("new")) == (1 if moved else 2)


def test_when_not_all_fit_running_chains_keep_their_place():
    namespace, chains = spread(3, 60)
    before, flood = (
        reservations_of(namespace.layout),
        [sized(f"n{n}", percent=50 + n) for n in range(30)],
    )
    refused = namespace.apply(*chains, *flood, sized("small", percent=30))
    assert refused == {f"n{n}": "NoRoom" for n in range(30)}
    assert before.items() < reservations_of(namespace.layout).items()


def test_a_pod_of_two_cpus_is_filled_before_another_is_taken():
    namespace = AdmittedChains(budget=4)
    chains = [sized(name, percent=90, cpusPerCore=2) for name in "abcde"]
    for count, pools in ((1, 2), (2, 2), (3, 4), (4, 4)):
        assert namespace.apply(*chains[:count]) == {}
        assert list(namespace.layout.pools) == ["core-1", "core-1.1", "core-2", "core-2.1"][:pools]
    assert namespace.apply(*chains) == {"e": "NoRoom"}
    assert rollout.startable(namespace.layout, [], 3) == ["core-1", "core-1.1"]


def test_a_pods_peers_come_from_the_busiest():
    namespace = AdmittedChains()
    namespace.apply(sized("c", percent=90, length=3))
    placed = namespace.layout.chains["c"].wanted
    first, middle, last = (placed.home[f"e{n}"][0].core for n in range(3))
    assert affinity.peers(first, [placed]) == [(middle, 90)]
    again = placed.renamed({first: middle})
    assert affinity.peers(middle, [placed, again]) == [(last, 180), (first, 90)]
