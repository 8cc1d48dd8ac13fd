from coco.control.decide.rebase import rebase
from coco.placement.assignment import cores_of
from tests.support.layouts import reservations_of, sized, spread


def test_a_decision_keeps_what_happened_while_it_was_made():
    namespace, chains = spread(2, 90)
    start, namespace.budget = namespace.layout, None
    namespace.apply(*chains, sized("new", percent=90))
    moved = start.chains["c0"].wanted.renamed(dict.fromkeys(namespace.cores("c0"), "core-3"))
    entries = {"c0": start.chains["c0"].model_copy(update={"wanted": moved})}
    pools = start.pools | {"core-3": start.pools["core-1"]}
    now = start.with_chains(entries, pools=pools, next_core=4)
    merged = rebase(start, namespace.layout, now)
    assert {n: cores_of(home) for n, home in reservations_of(merged).items()} == {
        "c0": {"core-3"},
        "new": {"core-4"},
    }
    assert (sorted(merged.pools), merged.next_core) == (["core-1", "core-3", "core-4"], 5)
