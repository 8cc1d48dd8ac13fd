"""The parts of the scaler's model that no move changes: the chains, their traffic and costs."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from coco.api.units import Load
from coco.manifests.resolve import Chain, Step
from coco.placement.assignment import Assignment
from coco.placement.cost_model import CostModel, total
from coco.scaling.model.buckets import EVEN, BucketWeights, Owners, owners_of

# Identifies a step by the name of its chain and its index there.
Slot = tuple[str, int]


class Traffic(NamedTuple):
    """The load that is offered to each step of a chain, and how it is spread over buckets."""

    steps: Sequence[Load]
    weights: BucketWeights = EVEN

    @classmethod
    def declared(cls, chain: Chain) -> "Traffic":
        return cls([chain.load] * len(chain.steps))

    def max_with(self, other: "Traffic") -> "Traffic":
        """Returns the larger load at each step, with the bucket weights of this traffic."""
        pairs = zip(self.steps, other.steps, strict=True)
        steps = [a if a[0] >= b[0] and a[1] >= b[1] else Load(*map(max, a, b)) for a, b in pairs]
        return Traffic(steps, self.weights)


class Topology:
    """Lookup tables for the steps of a namespace's chains.

    An instance is one element or port (see `Chain.instance_name`). A shared element is one instance
    with a slot in each of its chains.
    """

    def __init__(self, placed: Mapping[str, Assignment], model: CostModel) -> None:
        self.model = model
        self.chains = {name: p.chain for name, p in placed.items()}
        self.slots = {n: [(n, i) for i in range(len(c.steps))] for n, c in self.chains.items()}
        self.steps: dict[Slot, Step] = {}
        self.instances: dict[Slot, str] = {}
        self.users: dict[str, list[Slot]] = {}  # by instance
        self.adjacent_slots: dict[Slot, list[Slot]] = {}
        self.reserved_owners: dict[Slot, Owners] = {}  # as the placer assigned them
        for name, chain in self.chains.items():
            for slot, step in zip(self.slots[name], chain.steps, strict=True):
                self.steps[slot], self.instances[slot] = step, chain.instance_name(step)
                self.users.setdefault(self.instances[slot], []).append(slot)
                self.adjacent_slots[slot] = [
                    s for s in self.slots[name] if abs(s[1] - slot[1]) == 1
                ]
                self.reserved_owners[slot] = owners_of(placed[name].home[step.name])
        self.reserved_cores = {core for owners in self.reserved_owners.values() for core in owners}
        self.ports = {slot for slot, step in self.steps.items() if step.is_port}
        self.free = set() if model.charges_io else self.ports  # steps that cost no CPU
        # What each replica costs at no load.
        self.base_costs = {
            instance: max(0, self.steps[users[0]].cost.base or 0)
            for instance, users in self.users.items()
        }


class CpuCosts:
    """The CPU that each step and each hop needs for all of its traffic.

    A replica needs its fraction of that. A hop is keyed by the slot that it leads to.
    """

    def __init__(
        self, topology: Topology, traffic: Mapping[str, Traffic], learnt: Mapping[str, float]
    ) -> None:
        """`learnt` has the cores per Mpps of the instances whose profile is overruled."""
        self.traffic = traffic
        self.steps: dict[Slot, float] = {}
        self.hops: dict[Slot, tuple[float, float]] = {}  # cores at each end, and MB/s
        self.pod_savings: dict[Slot, float] = {}  # how much less each end needs within a pod
        self.both_hops: dict[Slot, float] = {}  # the link costs of a step that is alone on its core
        for instance, users in topology.users.items():
            loads = [traffic[chain].steps[index] for chain, index in users]
            whole = total(loads) if len(loads) > 1 else loads[0]
            need = 0 if users[0] in topology.free else topology.steps[users[0]].cost.cores(whole)
            if instance in learnt:
                need = learnt[instance] * whole.mpps
            need = max(0, need - topology.base_costs[instance])
            for slot, load in zip(users, loads, strict=True):
                self.steps[slot] = need * load.mbps / whole.mbps if whole.mbps else 0
        for chain, slots in topology.slots.items():
            steps, last, price = traffic[chain].steps, None, (0.0, 0.0)
            self.both_hops[slots[0]] = 0
            for before, slot in pairwise(slots):
                # Packets that either step drops do not cross the hop.
                if (load := min(steps[before[1]], steps[slot[1]])) != last:
                    last, price = load, (topology.model.link(load), load.mbps)
                self.hops[slot], self.both_hops[slot] = price, price[0]
                self.both_hops[before] += price[0]
                if topology.chains[chain].pool.cpus > 1:
                    self.pod_savings[slot] = price[0] - topology.model.local_link(load)
