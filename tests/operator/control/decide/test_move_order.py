from coco.control.decide import rollout
from tests.support.layouts import advanced, all_done, sized, spread


def test_a_chain_goes_to_a_core_only_when_the_one_before_it_has_left():
    namespace, chains = spread(2, 45)
    namespace.apply(*chains, sized("big", percent=95))
    layout = advanced(namespace.layout)
    assert any(entry.previous for entry in layout.chains.values())
    assert layout.chains["big"].live is None
    unsettled = all_done(namespace.layout)
    assert rollout.advance(layout, unsettled).chains["big"].live is None
    assert advanced(advanced(layout)).chains["big"].live


def test_chains_that_wait_for_each_other_trade_places_at_once():
    namespace, _ = spread(2, 90)
    names = {"core-1": "core-2", "core-2": "core-1"}
    swapped = {
        name: entry.model_copy(update={"wanted": entry.wanted.renamed(names)})
        for name, entry in namespace.layout.chains.items()
    }
    layout = advanced(namespace.layout.with_chains(swapped))
    assert all(e.previous and e.live.placed == e.wanted for e in layout.chains.values())
