"""Charges a hop between two cores of one pod less, since it goes through shared memory.

Cores are grouped into pods only after they have been filled. So every hop that could be within a
pod is first taken to be, and the result is then checked against the pods that it gets.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

from coco.placement.cost_model import NoRoom
from coco.placement.placer import Placement
from coco.placement.problem import PlacementProblem

# After so many placements that do not hold, every hop is charged as one between pods.
_ATTEMPTS = 3


def at_real_cost(problem: PlacementProblem, pods: Sequence[Hashable]) -> PlacementProblem:
    """Returns the problem with each hop at its real cost, given the pod of each node."""
    local = {e for e in problem.graph.edges if e.pod_saving and pods[e.first] == pods[e.second]}
    return replace(problem, graph=problem.graph.with_local_links(local))


def place(
    problem: PlacementProblem,
    solve: Callable[[PlacementProblem], Placement],
    pods_of: Callable[[Placement], Sequence[Hashable]],
) -> Placement:
    """Returns a placement that overloads no core at the hops' real costs, or raises NoRoom."""
    local = {edge for edge in problem.graph.edges if edge.pod_saving}
    if not local:
        return solve(problem)
    found = solve(replace(problem, graph=problem.graph.with_local_links(local)))
    # No placement is cheaper than the first one assumed, so only its bound holds for all.
    bound, attempts = found.lower_bound, 1
    while not at_real_cost(problem, pods := pods_of(found)).has_no_overload(found.cores):
        local = {e for e in local if attempts < _ATTEMPTS and pods[e.first] == pods[e.second]}
        attempts += 1
        try:
            found = solve(replace(problem, graph=problem.graph.with_local_links(local)))
        except NoRoom as error:
            text = "no placement was found that also fits the links between pods (not proven)"
            raise NoRoom(text, False, problem.least_cores, error.enough) from None
    return found._replace(lower_bound=min(bound, found.crossing))
