import pytest

from coco.control.decide import reservations
from coco.control.layout import Layout
from coco.placement import graph
from coco.placement.cost_model import CostModel
from testbed.manifests import chain, element
from tests.support.layouts import AdmittedChains, sized

DROP = {"default": "drop"}


def sharing(name, config=None):
    return chain(name, element("ids", shared=True, config=config))


def test_a_new_chain_moves_no_running_one():
    namespace, old = AdmittedChains(), sized("old", percent=40, length=3)
    namespace.apply(old)
    before = namespace.layout.chains["old"]
    assert namespace.apply(old, sized("new", percent=25, length=2)) == {}
    assert namespace.layout.chains["old"] == before
    assert len(namespace.layout.pools) == 2


def test_running_chains_move_when_nothing_fits_otherwise():
    namespace = AdmittedChains(budget=2)
    a, b = sized("a", percent=30), sized("b", percent=30)
    namespace.apply(sized("a", percent=60), sized("b", percent=60))
    namespace.apply(a, sized("b", percent=80))
    namespace.apply(a, b)
    namespace.apply(a, b, sized("c", percent=40))
    assert namespace.apply(a, b, sized("c", percent=40), sized("d", percent=95)) == {}
    assert (
        namespace.cores("a") == namespace.cores("b") == namespace.cores("c") != namespace.cores("d")
    )


def test_editing_config_moves_nothing():
    namespace = AdmittedChains()
    namespace.apply(chain("c", element("a", "p"), element("b", "p"), throughput="60MB/s"))
    before = namespace.layout.chains["c"].wanted
    namespace.apply(
        chain("c", element("a", "p", config=DROP), element("b", "p"), throughput="60MB/s")
    )
    after = namespace.layout.chains["c"].wanted
    assert after.shares == before.shares
    assert after.chain != before.chain


def test_a_lighter_chain_gives_a_core_back_and_keeps_the_other():
    namespace = AdmittedChains()
    namespace.apply(sized("c", percent=60, length=2))
    before = namespace.cores("c")
    namespace.apply(sized("c", percent=30, length=2))
    assert len(namespace.layout.pools) == 1
    assert namespace.cores("c") < before


def test_renaming_every_element_keeps_the_core():
    namespace = AdmittedChains()
    namespace.apply(chain("c", element("a")))
    before = namespace.cores("c")
    namespace.apply(chain("c", element("b")))
    assert namespace.cores("c") == before


def test_the_oldest_chains_that_fit_get_the_budget():
    namespace = AdmittedChains(budget=1)
    chains = sized("a", percent=60), sized("b", percent=60), sized("c", percent=30)
    assert namespace.apply(*chains) == {"b": "NoRoom"}
    assert namespace.apply(*chains[1:]) == {}


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (sized("c", percent=60, length=4), "NoRoom"),
        (chain("c", element("a", "gone")), "ProfileNotFound"),
        (chain("c", element("a", config={"default": "maybe"})), "InvalidConfig"),
    ],
)
def test_a_bad_edit_leaves_the_last_good_version(edit, reason):
    namespace = AdmittedChains(budget=2)
    namespace.apply(sized("c", percent=10))
    before = namespace.layout
    assert namespace.apply(edit) == {"c": reason}
    assert namespace.layout == before


def test_a_budget_that_shrinks_evicts_nobody():
    namespace, chains = AdmittedChains(budget=2), [sized("a", percent=60), sized("b", percent=60)]
    namespace.apply(*chains)
    namespace.budget = 1
    assert namespace.apply(*chains, sized("c", percent=60)) == {"c": "NoRoom"}
    assert len(namespace.layout.pools) == 2


def test_the_younger_of_two_that_disagree_is_refused():
    assert AdmittedChains().apply(sharing("z"), sharing("a", DROP)) == {
        "a": "SharedElementConflict"
    }


def test_a_shared_element_changes_once_all_its_chains_agree():
    namespace = AdmittedChains()
    namespace.apply(sharing("a"), sharing("b"))
    before = namespace.layout
    assert namespace.apply(sharing("a", DROP), sharing("b")) == {"a": "SharedElementConflict"}
    assert namespace.layout == before
    refused = namespace.apply(sharing("a", DROP), sharing("b", DROP), sharing("c"))
    assert refused == {"c": "SharedElementConflict"}
    assert namespace.layout.chains["a"] != before.chains["a"]


def test_more_headroom_places_running_chains_again():
    namespace, wide = AdmittedChains(), sized("c", percent=40, length=2)
    namespace.apply(wide)
    namespace.model = CostModel(headroom=0.5, charges_io=False)
    namespace.apply(wide)
    assert len(namespace.cores("c")) == 2


def test_a_deleted_chains_ports_are_not_handed_out_again_at_once():
    namespace = AdmittedChains()
    namespace.apply(chain("a"), chain("b"))
    namespace.apply(chain("b"), chain("c"))
    assert [entry.listen_port for entry in namespace.layout.chains.values()] == [20002, 20004]


def test_a_layout_comes_back_from_json_the_same():
    namespace = AdmittedChains()
    tolerant = sized("a", percent=150, tolerations=[{"key": "k"}], nodeSelector={"a": "b"})
    namespace.apply(tolerant, sharing("b"))
    stored = Layout.model_validate_json(namespace.layout.model_dump_json())
    assert stored == namespace.layout
    namespace.layout = stored
    namespace.apply(tolerant, sharing("b"))
    assert namespace.layout == stored


@pytest.fixture(params=["placer", "route"])
def bug(request, monkeypatch):
    """Makes one part of admission raise for a chain with the element `trigger`."""
    owner, name, chains_in = {
        "placer": (graph, "build", lambda chains: chains),
        "route": (reservations, "route_for", lambda assignment: [assignment.chain]),
    }[request.param]
    real = getattr(owner, name)

    def faulty(first, *rest):
        if any(step.name == "trigger" for found in chains_in(first) for step in found.steps):
            raise ZeroDivisionError
        return real(first, *rest)

    monkeypatch.setattr(owner, name, faulty)


@pytest.mark.usefixtures("bug")
def test_a_new_chain_that_triggers_a_bug_stalls_only_itself():
    namespace, bad = AdmittedChains(), chain("bad", element("trigger"))
    invalid = chain("invalid", element("a", "gone"))
    assert namespace.apply(chain("a"), bad, invalid, chain("b")) == {
        "bad": "PlacementFailed",
        "invalid": "ProfileNotFound",
    }
    assert list(namespace.layout.chains) == ["a", "b"]
    later = sized("a", percent=60, length=2), bad, chain("c")
    assert namespace.apply(*later) == {"bad": "PlacementFailed"}
    assert list(namespace.layout.chains) == ["a", "c"]
    assert len(namespace.cores("a")) == 2


@pytest.mark.usefixtures("bug")
def test_an_edit_that_triggers_a_bug_leaves_the_last_good_version():
    namespace = AdmittedChains()
    namespace.apply(chain("a"), chain("b"))
    before = namespace.layout.chains["a"]
    edits = chain("a", element("trigger")), chain("b", element("renamed"))
    assert namespace.apply(*edits) == {"a": "PlacementFailed"}
    assert namespace.layout.chains["a"] == before
    assert "renamed" in namespace.layout.chains["b"].wanted.shares
