import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coco.api.profile import Cost
from coco.api.units import Load
from coco.placement import graph
from coco.placement.cost_model import PAPER, CostModel, NoRoom
from coco.placement.splitting import split
from testbed.manifests import chain, element, profile, requests

CLASSIFIER = Cost.model_validate({"base": 0.00048, "perMBps": 0.0042})
PERCENT = Cost.model_validate({"perMBps": 0.01})


def replicas(cost, *rates):
    loads = {str(i): Load(rate, rate / 512) for i, rate in enumerate(rates)}
    return split("e", cost, loads, 2, PAPER)


@given(st.integers(1, 5000))
def test_one_chain_gets_the_papers_number_of_replicas(rate):
    assert len(replicas(CLASSIFIER, rate)) == math.ceil(rate / ((1 - 0.00048) / 0.0042))


def test_a_shared_element_is_divided_by_a_knapsack():
    # Largest first would need three: 44+36, 32+32+28 and 28.
    rates = 44, 36, 32, 32, 28, 28
    found = replicas(PERCENT, *rates)
    assert [sum(rates[int(part.chain)] for part in parts) for parts in found] == [100, 100]


@given(st.lists(st.integers(1, 400), min_size=1, max_size=8))
def test_every_chain_is_served_whole_and_every_replica_fits(rates):
    served = [0.0] * len(rates)
    for parts in replicas(CLASSIFIER, *rates):
        assert 0.00048 + 0.0042 * sum(rates[int(p.chain)] / p.of for p in parts) <= 1
        for part in parts:
            served[int(part.chain)] += 1 / part.of
    assert served == pytest.approx([1] * len(rates))


def test_hops_to_replicas_add_up_to_the_chain():
    resources = (
        profile("big", 0.025),
        profile("mid", 0.015),
        chain("c", element("a", "big"), element("b", "mid"), throughput="100MB/s"),
    )
    processing = graph.build([requests(*resources)["c"].chain], PAPER)
    assert [node.instance for node in processing.nodes] == ["c/a"] * 3 + ["c/b"] * 2
    assert sum(edge.mbps for edge in processing.edges) == pytest.approx(100)


def test_an_element_that_never_fits_is_named():
    with pytest.raises(NoRoom, match="web/ids needs"):
        split("web/ids", Cost(base=0.9, perMBps=0), {"web": Load(1, 0)}, 2, CostModel())
