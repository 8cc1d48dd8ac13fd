import pytest

from coco.control.decide.admission import decide
from coco.control.layout import Layout
from coco.control.settings import Settings
from coco.placement.assignment import cores_of
from coco.placement.cost_model import PAPER, CostModel
from testbed.manifests import chain, element, profile, requests

DROP = {"default": "drop"}


class Namespace:
    """Its profile `p` takes a hundredth of a core for each MB/s."""

    def __init__(self, budget=None):
        self.layout, self.budget, self.model = Layout(), budget, PAPER

    def apply(self, *chains):
        found = requests(profile("p", 0.01), *chains)
        self.layout, refused = decide(self.layout, found, self.budget, Settings(self.model))
        return {name: problem.reason for name, problem in refused.items()}

    def cores(self, name):
        return cores_of(self.layout.chains[name].wanted.shares)


def sized(name, *, percent, length=1, **more):
    elements = (element(f"e{i}", "p") for i in range(length))
    return chain(name, *elements, throughput=f"{percent}MB/s", **more)


def sharing(name, config=None):
    return chain(name, element("ids", shared=True, config=config))


def test_a_new_chain_moves_no_running_one():
    space, old = Namespace(), sized("old", percent=40, length=3)
    space.apply(old)
    before = space.layout.chains["old"]
    assert space.apply(old, sized("new", percent=25, length=2)) == {}
    assert space.layout.chains["old"] == before
    assert len(space.layout.pools) == 2


def test_running_chains_move_when_nothing_fits_otherwise():
    space = Namespace(budget=2)
    a, b = sized("a", percent=30), sized("b", percent=30)
    space.apply(sized("a", percent=60), sized("b", percent=60))
    space.apply(a, sized("b", percent=80))
    space.apply(a, b)
    space.apply(a, b, sized("c", percent=40))
    assert space.apply(a, b, sized("c", percent=40), sized("d", percent=95)) == {}
    assert space.cores("a") == space.cores("b") == space.cores("c") != space.cores("d")


def test_editing_config_moves_nothing():
    space = Namespace()
    space.apply(chain("c", element("a", "p"), element("b", "p"), throughput="60MB/s"))
    before = space.layout.chains["c"].wanted
    space.apply(chain("c", element("a", "p", config=DROP), element("b", "p"), throughput="60MB/s"))
    after = space.layout.chains["c"].wanted
    assert after.shares == before.shares
    assert after.chain != before.chain


def test_a_lighter_chain_gives_a_core_back_and_keeps_the_other():
    space = Namespace()
    space.apply(sized("c", percent=60, length=2))
    before = space.cores("c")
    space.apply(sized("c", percent=30, length=2))
    assert len(space.layout.pools) == 1
    assert space.cores("c") < before


def test_renaming_every_element_keeps_the_core():
    space = Namespace()
    space.apply(chain("c", element("a")))
    before = space.cores("c")
    space.apply(chain("c", element("b")))
    assert space.cores("c") == before


def test_the_oldest_chains_that_fit_get_the_budget():
    space = Namespace(budget=1)
    chains = sized("a", percent=60), sized("b", percent=60), sized("c", percent=30)
    assert space.apply(*chains) == {"b": "NoRoom"}
    assert space.apply(*chains[1:]) == {}


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (sized("c", percent=60, length=4), "NoRoom"),
        (chain("c", element("a", "gone")), "ProfileNotFound"),
        (chain("c", element("a", config={"default": "maybe"})), "InvalidConfig"),
    ],
)
def test_a_bad_edit_leaves_the_last_good_version(edit, reason):
    space = Namespace(budget=2)
    space.apply(sized("c", percent=10))
    before = space.layout
    assert space.apply(edit) == {"c": reason}
    assert space.layout == before


def test_a_budget_that_shrinks_evicts_nobody():
    space, chains = Namespace(budget=2), [sized("a", percent=60), sized("b", percent=60)]
    space.apply(*chains)
    space.budget = 1
    assert space.apply(*chains, sized("c", percent=60)) == {"c": "NoRoom"}
    assert len(space.layout.pools) == 2


def test_the_younger_of_two_that_disagree_is_refused():
    assert Namespace().apply(sharing("z"), sharing("a", DROP)) == {"a": "SharedElementConflict"}


def test_a_shared_element_changes_once_all_its_chains_agree():
    space = Namespace()
    space.apply(sharing("a"), sharing("b"))
    before = space.layout
    assert space.apply(sharing("a", DROP), sharing("b")) == {"a": "SharedElementConflict"}
    assert space.layout == before
    refused = space.apply(sharing("a", DROP), sharing("b", DROP), sharing("c"))
    assert refused == {"c": "SharedElementConflict"}
    assert space.layout.chains["a"] != before.chains["a"]


def test_more_headroom_places_running_chains_again():
    space, wide = Namespace(), sized("c", percent=40, length=2)
    space.apply(wide)
    space.model = CostModel(headroom=0.5, charges_io=False)
    space.apply(wide)
    assert len(space.cores("c")) == 2


def test_a_deleted_chains_ports_are_not_handed_out_again_at_once():
    space = Namespace()
    space.apply(chain("a"), chain("b"))
    space.apply(chain("b"), chain("c"))
    assert [entry.listen_port for entry in space.layout.chains.values()] == [20002, 20004]


def test_a_layout_comes_back_from_json_the_same():
    space = Namespace()
    tolerant = sized("a", percent=150, tolerations=[{"key": "k"}], nodeSelector={"a": "b"})
    space.apply(tolerant, sharing("b"))
    stored = Layout.model_validate_json(space.layout.model_dump_json())
    assert stored == space.layout
    space.layout = stored
    space.apply(tolerant, sharing("b"))
    assert space.layout == stored
