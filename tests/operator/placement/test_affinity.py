import pytest

from coco.placement import affinity, graph, placer
from coco.placement.cost_model import PAPER, NoRoom
from coco.placement.problem import PlacementProblem
from testbed.manifests import chain, element, profile, requests
from tests.support.placement import work_limit


def test_pods_of_two_cpus_are_taken_whole_and_hold_the_heaviest_links():
    def two(name, rate):
        elements = element("a", name), element("b", name)
        costly = profile(name, 0.6 / rate)
        return costly, chain(name, *elements, throughput=f"{rate}MB/s", cpusPerCore=2)

    found = requests(*two("x", 10), *two("y", 20), chain("z", element("a", "x"), cpusPerCore=2))
    problem = PlacementProblem(
        graph.build([request.chain for request in found.values()], PAPER), 1, 4
    )
    cores = placer.place(problem, work_limit()).cores
    assert [set(pod) for pod in affinity.pods(problem, cores)] == [set(cores[:2]), set(cores[2:4])]
    alone = PlacementProblem(graph.build([found["z"].chain], PAPER), 1, 1)
    with pytest.raises(NoRoom, match="at least 2 cores"):
        placer.place(alone, work_limit())
