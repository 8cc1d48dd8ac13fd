"""A placement under a given traffic, on which the scaler tries moves to see their effect."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from coco.api.units import Load
from coco.manifests.resolve import Pool
from coco.placement.assignment import Assignment, Shares, even_shares
from coco.placement.cost_model import CostModel, total
from coco.scaling.model.buckets import Owners, owners_of, shares_of
from coco.scaling.model.topology import CpuCosts, Slot, Topology, Traffic
from coco_elements.protocol.plan import pod_of


class Move(NamedTuple):
    """Buckets of one step, as a bit set, that go from one core to another."""

    slot: Slot
    source: str
    target: str
    buckets: int


def _moves_between(slot: Slot, old: Owners, new: Owners) -> Iterator[Move]:
    for source, had in old.items():
        for target, gets in new.items():
            if source != target and had & gets:
                yield Move(slot, source, target, had & gets)


def _local_hops(core: str, buckets: int, adjacent: Owners) -> Iterator[tuple[str, int]]:
    """Yields both ends of each hop that these buckets take to another core of the same pod."""
    for other, theirs in adjacent.items():
        if other != core and pod_of(other) == pod_of(core):
            yield core, buckets & theirs
            yield other, buckets & theirs


@dataclass(eq=False)
class Allocation:
    """Which cores own each step's buckets, and the load that this puts on each core.

    It is immutable: a move returns a new allocation.
    """

    topology: Topology
    costs: CpuCosts
    owners: dict[Slot, Owners]
    pools: Mapping[str, Pool]  # by core; equal pools are one object
    loads: dict[str, float]  # by core, as a fraction of it
    crossing: float  # MB/s between cores
    # An allocation at declared load, and the moves that lead from it to this placement. `reserved`
    # is computed from them when it is needed. None if this allocation is itself at declared load.
    _origin: "tuple[Allocation, list[Move]] | None" = None

    @classmethod
    def at_declared_load(
        cls, placed: Mapping[str, Assignment], pools: Mapping[str, Pool], model: CostModel
    ) -> "Allocation":
        """Builds the allocation in which every chain carries its declared throughput."""
        topology, interned = Topology(placed, model), {pool: pool for pool in pools.values()}
        owners = {
            s: owners_of(placed[s[0]].shares[step.name]) for s, step in topology.steps.items()
        }
        costs = CpuCosts(topology, {n: Traffic.declared(c) for n, c in topology.chains.items()}, {})
        pools = {core: interned[pool] for core, pool in pools.items()}
        return cls(topology, costs, owners, pools, {}, 0)._compute_loads()

    def with_traffic(
        self, traffic: Mapping[str, Traffic], learnt: Mapping[str, float]
    ) -> "Allocation":
        """Returns the same placement under other traffic."""
        costs, origin = CpuCosts(self.topology, traffic, learnt), (self.reserved, list[Move]())
        allocation = Allocation(self.topology, costs, self.owners, self.pools, {}, 0, origin)
        return allocation._compute_loads()

    @cached_property
    def reserved(self) -> "Allocation":
        """The same placement with every chain at its declared throughput."""
        if self._origin is None:
            return self
        declared, moves = self._origin
        return declared._after(moves) if moves else declared

    @property
    def traffic(self) -> Mapping[str, Traffic]:
        return self.costs.traffic

    def moved(self, moves: Iterable[Move]) -> "Allocation":
        """Returns the allocation after the moves.

        An unknown target is a new core in the pool of the move's source.
        """
        allocation = self._after(moves := list(moves))
        # A Service spreads packets evenly over a port's replicas, whatever their buckets.
        for slot in sorted(self.topology.ports.intersection(move.slot for move in moves)):
            if len(owners := allocation.owners[slot]) > 1:
                even = owners_of(even_shares(sorted(owners)))
                allocation = allocation._after(list(_moves_between(slot, owners, even)))
        return allocation

    def overfills(self, moves: Iterable[Move], limit: float) -> bool:
        """Tells cheaply whether the moves are sure to take a target above the limit.

        It assumes that every link is saved, so only True is certain.
        """
        costs, gains = self.costs, dict[str, float]()
        for slot, _, target, buckets in moves:
            price = costs.steps[slot] - costs.both_hops[slot]
            fraction = costs.traffic[slot[0]].weights.fraction(buckets)
            gains[target] = gains.get(target, 0) + price * fraction
        return any(gain > 0 and self.loads[core] + gain > limit for core, gain in gains.items())

    def returned_to_reservation(self, chains: Iterable[str]) -> "Allocation":
        """Returns the allocation with these chains back where the placer put them."""
        reserved = self.topology.reserved_owners
        slots = (s for c in chains for s in self.topology.slots[c] if self.owners[s] != reserved[s])
        return self._after(
            [m for s in slots for m in _moves_between(s, self.owners[s], reserved[s])]
        )

    def on_cores(self, cores: Iterable[str]) -> "Allocation":
        """Drops all other cores, which must be empty, from an allocation at declared load."""
        pools = {core: self.pools[core] for core in cores}
        loads = {core: self.loads[core] for core in pools}
        return Allocation(self.topology, self.costs, self.owners, pools, loads, self.crossing)

    def on(self, core: str) -> list[Slot]:
        """Returns the steps that have a replica on the core."""
        return [slot for slot, owners in self.owners.items() if core in owners]

    def displaced_chains(self) -> list[str]:
        """Returns the chains that do not run where the placer put them."""
        reserved = self.topology.reserved_owners
        return list(
            dict.fromkeys(s[0] for s, owners in self.owners.items() if owners != reserved[s])
        )

    def cores(self) -> set[str]:
        """Returns the cores that run a step or hold a reservation."""
        return self.topology.reserved_cores.union(*self.owners.values())

    def shares(self, chain: str) -> Shares:
        return {
            self.topology.steps[s].name: shares_of(self.owners[s])
            for s in self.topology.slots[chain]
        }

    def fraction(self, slot: Slot, core: str) -> float:
        """Returns the fraction of a step's traffic that the core serves."""
        return self.traffic[slot[0]].weights.fraction(self.owners[slot].get(core, 0))

    def need(self, slot: Slot, core: str) -> float:
        """Returns the CPU that one chain's step needs on the core."""
        base = self.topology.base_costs[self.topology.instances[slot]]
        return base + self.costs.steps[slot] * self.fraction(slot, core)

    def need_on(self, instance: str, core: str) -> float:
        """Returns the CPU that an instance needs on the core, for all its chains."""
        needs = (
            self.costs.steps[s] * self.fraction(s, core) for s in self.topology.users[instance]
        )
        return self.topology.base_costs[instance] + sum(needs)

    def traffic_on(self, instance: str, core: str) -> Load:
        users = self.topology.users[instance]
        return total(self.traffic[s[0]].steps[s[1]].times(self.fraction(s, core)) for s in users)

    def links(self) -> dict[str, float]:
        """Returns the CPU that each core spends on its links."""
        found = dict(self.loads)
        for instance, users in self.topology.users.items():
            for core in {core for slot in users for core in self.owners[slot]}:
                found[core] -= self.need_on(instance, core)
        return found

    def _compute_loads(self) -> "Allocation":
        topology, costs, owners = self.topology, self.costs, self.owners
        loads = self.loads = dict.fromkeys(self.pools, 0.0)
        for instance, users in topology.users.items():
            if base := topology.base_costs[instance]:
                shared = len(users) > 1
                for core in {c for s in users for c in owners[s]} if shared else owners[users[0]]:
                    loads[core] += base
        for chain, slots in topology.slots.items():
            fraction = costs.traffic[chain].weights.fraction
            before: Owners = {}
            for slot in slots:
                # Each replica is charged for both hops, and refunded for flows that stay on its
                # core.
                link, mbps = costs.hops.get(slot, (0, 0))
                price = costs.steps[slot] + costs.both_hops[slot]
                crossing = 1.0
                for core, buckets in owners[slot].items():
                    loads[core] += price * fraction(buckets)
                    if core in before:
                        staying = fraction(buckets & before[core])
                        loads[core] -= 2 * link * staying
                        crossing -= staying
                    if saving := costs.pod_savings.get(slot):
                        for end, local in _local_hops(core, buckets, before):
                            loads[end] -= saving * fraction(local)
                self.crossing += mbps * crossing
                before = owners[slot]
        return self

    def _after(self, moves: list[Move]) -> "Allocation":
        """Applies the moves, and updates only the loads that they change."""
        topology, costs, pools, crossing = self.topology, self.costs, self.pools, self.crossing
        owners, loads = self.owners.copy(), self.loads.copy()
        for slot, source, target, buckets in moves:
            if target not in pools:
                pools, loads[target] = {**pools, target: pools[source]}, 0
            fraction, instance = costs.traffic[slot[0]].weights.fraction, topology.instances[slot]
            base, users = topology.base_costs[instance], topology.users[instance]
            moving = fraction(buckets)
            saved = gained = costs.steps[slot] * moving
            for other in topology.adjacent_slots[slot]:
                link, mbps = costs.hops[max(slot, other)]
                cut = fraction(buckets & owners[other].get(source, 0))
                joined = fraction(buckets & owners[other].get(target, 0))
                saved += link * (moving - 2 * cut)
                gained += link * (moving - 2 * joined)
                crossing += mbps * (cut - joined)
                if saving := costs.pod_savings.get(max(slot, other)):
                    for core, change in ((source, saving), (target, -saving)):
                        for end, local in _local_hops(core, buckets, owners[other]):
                            loads[end] += change * fraction(local)
            if base and not any(target in owners[user] for user in users):
                gained += base
            slot_owners = owners[slot] = dict(owners[slot])
            slot_owners[source] &= ~buckets
            slot_owners[target] = slot_owners.get(target, 0) | buckets
            if not slot_owners[source]:
                del slot_owners[source]
                if base and not any(source in owners[user] for user in users):
                    saved += base
            loads[source] -= saved
            loads[target] += gained
        origin = None
        if self._origin:
            known = "reserved" in self.__dict__
            origin = (self.reserved, moves) if known else (self._origin[0], self._origin[1] + moves)
        return Allocation(topology, costs, owners, pools, loads, crossing, origin)
