"""Small placement problems, and a brute-force search that shares only the costs with the placer."""

from itertools import count, pairwise

from hypothesis import strategies as st

from coco.api import costs
from coco.placement.cost_model import total
from coco.placement.solver.time_limit import TimeLimit
from testbed.manifests import chain, element, profile, requests


def chains_of(paths, rates, slopes):
    profiles = [profile(f"p{n}", slope, base=0.00048) for n, slope in slopes.items()]
    resources = [
        chain(
            f"c{i}",
            *(element(f"e{n}", f"p{n}", shared=True) for n in path),
            throughput=f"{rate}MB/s",
        )
        for i, (path, rate) in enumerate(zip(paths, rates, strict=True))
    ]
    return [request.chain for request in requests(*profiles, *resources).values()]


def assignments(size, most):
    """Every way to put `size` things on at most `most` cores that are alike."""
    found = [()]
    for _ in range(size):
        found = [(*a, c) for a in found for c in range(min(most, max(a, default=-1) + 2))]
    return found


def brute_force(chains, model, budget):
    """The least (crossing, cores), or None."""
    users, hops = {}, []
    for item in chains:
        steps = [step for step in item.steps if model.charges_io or not step.is_port]
        for step in steps:
            users.setdefault(item.instance_name(step), (step.cost, []))[1].append(item.load)
        hops += [
            (item.instance_name(a), item.instance_name(b), item.load) for a, b in pairwise(steps)
        ]
    index = {title: i for i, title in enumerate(users)}
    needs = [cost.cores(total(loads)) for cost, loads in users.values()]
    hops = [(index[a], index[b], load.mbps, costs.LINK.cores(load)) for a, b, load in hops]
    best = None
    for cores in assignments(len(needs), budget):
        loads, crossing = [0.0] * (max(cores) + 1), 0
        for core, need in zip(cores, needs, strict=True):
            loads[core] += need
        for a, b, mbps, link in hops:
            if cores[a] != cores[b]:
                crossing += mbps
                loads[cores[a]] += link * model.charges_io
                loads[cores[b]] += link * model.charges_io
        if max(loads) <= model.capacity + 1e-9:
            best = min(filter(None, [best, (round(crossing, 6), len(loads))]))
    return best


@st.composite
def small_graphs(draw, elements, most_chains):
    path = st.sets(st.integers(1, elements), min_size=1).map(sorted)
    paths = draw(st.lists(path, min_size=1, max_size=most_chains))
    rates = [draw(st.integers(5, 50)) for _ in paths]
    slopes = {n: draw(st.integers(5, 49)) / 10_000 for n in range(1, elements + 1)}
    return chains_of(paths, rates, slopes)


def work_limit(seconds=10):
    """Allows the steps of so many seconds, however long they take on this machine.

    HiGHS is given the time that is left and measures it itself, so a clock that stands still would
    not do. This one goes back by a day at each reading.
    """
    return TimeLimit(seconds, count(0, -86_400).__next__)


# The paper's two topologies: each chain's elements by number, and the budget in cores.
TOPOLOGY_1 = [[1, 2, 5, 6], [3, 4, 5, 6]], 2
TOPOLOGY_2 = [[1, 2, 3, 4, 5], [1, 2, 3, 4, 6, 7], [8, 9, 2, 3, 4, 5]], 4
