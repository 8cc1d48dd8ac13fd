"""The chains and their traffic: what the scaler's moves do not change."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from coco.api.units import Load
from coco.manifests.resolve import Chain, Step
from coco.placement.assignment import Assignment
from coco.placement.cost_model import CostModel, total
from coco.scaling.model.buckets import EVEN, BucketWeights, Owners, owners_of

# A chain, and the number of one of its steps.
Slot = tuple[str, int]


class Traffic(NamedTuple):
    """What a chain is asked to carry."""

    steps: Sequence[Load]
    spread: BucketWeights = EVEN

    @classmethod
    def declared(cls, chain: Chain) -> "Traffic":
        return cls([chain.load] * len(chain.steps))

    def or_more(self, other: "Traffic") -> "Traffic":
        """The larger of both at each step, spread as this one."""
        pairs = zip(self.steps, other.steps, strict=True)
        steps = [a if a[0] >= b[0] and a[1] >= b[1] else Load(*map(max, a, b)) for a, b in pairs]
        return Traffic(steps, self.spread)


class Topology:
    """An element or a port goes by its title, which chains may share."""

    def __init__(self, placed: Mapping[str, Assignment], model: CostModel) -> None:
        self.model = model
        self.chains = {name: p.chain for name, p in placed.items()}
        self.slots = {n: [(n, i) for i in range(len(c.steps))] for n, c in self.chains.items()}
        self.steps: dict[Slot, Step] = {}
        self.instances: dict[Slot, str] = {}
        self.users: dict[str, list[Slot]] = {}
        self.beside: dict[Slot, list[Slot]] = {}
        self.home: dict[Slot, Owners] = {}
        for name, chain in self.chains.items():
            for slot, step in zip(self.slots[name], chain.steps, strict=True):
                self.steps[slot], self.instances[slot] = step, chain.instance_name(step)
                self.users.setdefault(self.instances[slot], []).append(slot)
                self.beside[slot] = [s for s in self.slots[name] if abs(s[1] - slot[1]) == 1]
                self.home[slot] = owners_of(placed[name].home[step.name])
        self.home_cores = {core for owners in self.home.values() for core in owners}
        self.ports = {slot for slot, step in self.steps.items() if step.is_port}
        self.free = set() if model.charges_io else self.ports
        # What each replica costs at no load.
        self.bases = {
            instance: max(0, self.steps[users[0]].cost.base or 0)
            for instance, users in self.users.items()
        }


class CpuCosts:
    """What all of a step's traffic costs, and all of a hop's. A part costs its fraction of that.

    A hop goes by the slot that it leads to.
    """

    def __init__(
        self, topology: Topology, traffic: Mapping[str, Traffic], learnt: Mapping[str, float]
    ) -> None:
        """`learnt` has the cores per Mpps of those that do not cost what their profile says."""
        self.traffic = traffic
        self.steps: dict[Slot, float] = {}
        self.hops: dict[Slot, tuple[float, float]] = {}  # cores at each end, and MB/s
        self.both_hops: dict[Slot, float] = {}  # what a core pays for those of a lone step
        for instance, users in topology.users.items():
            loads = [traffic[chain].steps[index] for chain, index in users]
            whole = total(loads) if len(loads) > 1 else loads[0]
            need = 0 if users[0] in topology.free else topology.steps[users[0]].cost.cores(whole)
            if instance in learnt:
                need = learnt[instance] * whole.mpps
            need = max(0, need - topology.bases[instance])
            for slot, load in zip(users, loads, strict=True):
                self.steps[slot] = need * load.mbps / whole.mbps if whole.mbps else 0
        for chain, slots in topology.slots.items():
            steps, last, price = traffic[chain].steps, None, (0.0, 0.0)
            self.both_hops[slots[0]] = 0
            for before, slot in pairwise(slots):
                # What one side drops does not cross.
                if (load := min(steps[before[1]], steps[slot[1]])) != last:
                    last, price = load, (topology.model.link(load), load.mbps)
                self.hops[slot], self.both_hops[slot] = price, price[0]
                self.both_hops[before] += price[0]
