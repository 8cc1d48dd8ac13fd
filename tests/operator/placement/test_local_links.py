"""A hop within a pod is charged at the cost of shared memory, and any other at that of TCP."""

import random

import pytest

from coco.api.profile import Cost
from coco.placement.cost_model import CostModel
from coco.scaling.model.allocation import Allocation, Move
from coco_elements.protocol.plan import BUCKETS, pod_of
from tests.support.layouts import AdmittedChains, sized

# At 60 MB/s, each end of a link takes 30% of a core between pods, and 6% within one.
MODEL = CostModel(
    headroom=0,
    link_cost=Cost.model_validate({"perMBps": 0.005}),
    local_link_cost=Cost.model_validate({"perMBps": 0.001}),
)
PORTS = {"ingress": {"generator": {"rate": "1kpps"}}, "egress": {"sink": {}}}


def admitted(percent, length, cpus, budget=None):
    namespace = AdmittedChains(budget)
    namespace.model = MODEL
    chain = sized("c", percent=percent, length=length, cpusPerCore=cpus, **PORTS)
    return namespace, namespace.apply(chain)


def allocation(layout):
    placed = {name: entry.wanted for name, entry in layout.chains.items()}
    return Allocation.at_declared_load(placed, layout.pools, layout.model)


def test_a_chain_fits_two_cores_of_one_pod_but_not_two_pods():
    # Three elements of 39% need two cores, of which one has 78% and a link of 3.9% or 19.5%.
    assert admitted(39, 3, cpus=1, budget=2)[1] == {}
    assert admitted(45, 3, cpus=1, budget=2)[1] == {"c": "NoRoom"}
    namespace, refused = admitted(45, 3, cpus=2, budget=2)
    assert refused == {}
    assert allocation(namespace.layout).links() == pytest.approx(
        {"core-1": 0.045, "core-1.1": 0.045}
    )


@pytest.mark.parametrize("length", [5, 6, 9, 12])
def test_hops_that_end_up_between_pods_overload_no_core(length):
    namespace, refused = admitted(44, length, cpus=2)
    assert refused == {}
    assert len({pod_of(core) for core in namespace.cores("c")}) > 1
    assert max(allocation(namespace.layout).loads.values()) <= 1


def test_the_scaler_gets_the_same_loads_from_moves_as_from_scratch():
    found, chance = allocation(admitted(44, 6, cpus=2)[0].layout), random.Random(1)
    for _ in range(200):
        slot = chance.choice(sorted(found.owners.keys() - found.topology.ports))
        source, buckets = chance.choice(sorted(found.owners[slot].items()))
        target = chance.choice(sorted(found.pools.keys() - {source}))
        found = found.moved(
            [Move(slot, source, target, buckets & chance.getrandbits(BUCKETS) or buckets)]
        )
        assert found.loads == pytest.approx(found.with_traffic(found.traffic, {}).loads)
