"""A placement under some traffic, on which moves can be tried: what would each core carry?"""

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


class Move(NamedTuple):
    slot: Slot
    source: str
    target: str
    buckets: int


def _moves_between(slot: Slot, old: Owners, new: Owners) -> Iterator[Move]:
    for source, had in old.items():
        for target, gets in new.items():
            if source != target and had & gets:
                yield Move(slot, source, target, had & gets)


@dataclass(eq=False)
class Allocation:
    """Once made it never changes: a move gives a new one."""

    topology: Topology
    prices: CpuCosts
    owners: dict[Slot, Owners]
    pools: Mapping[str, Pool]  # by core; equal pools are one object
    loads: dict[str, float]
    crossing: float  # MB/s
    # A draft at rest, and the moves that lead from it to this placement. None when this is one.
    _origin: "tuple[Allocation, list[Move]] | None" = None

    @classmethod
    def at_declared_load(
        cls, placed: Mapping[str, Assignment], pools: Mapping[str, Pool], model: CostModel
    ) -> "Allocation":
        """With every chain at its declared throughput."""
        topology, kinds = Topology(placed, model), {pool: pool for pool in pools.values()}
        owners = {
            s: owners_of(placed[s[0]].shares[step.name]) for s, step in topology.steps.items()
        }
        prices = CpuCosts(
            topology, {n: Traffic.declared(c) for n, c in topology.chains.items()}, {}
        )
        return cls(
            topology, prices, owners, {c: kinds[p] for c, p in pools.items()}, {}, 0
        )._priced()

    def with_traffic(
        self, traffic: Mapping[str, Traffic], learnt: Mapping[str, float]
    ) -> "Allocation":
        prices, origin = CpuCosts(self.topology, traffic, learnt), (self.reserved, list[Move]())
        return Allocation(self.topology, prices, self.owners, self.pools, {}, 0, origin)._priced()

    @cached_property
    def reserved(self) -> "Allocation":
        """The same placement, at rest."""
        if self._origin is None:
            return self
        rest, moves = self._origin
        return rest._after(moves) if moves else rest

    @property
    def traffic(self) -> Mapping[str, Traffic]:
        return self.prices.traffic

    def moved(self, moves: Iterable[Move]) -> "Allocation":
        """A target that is not known yet is a new core in its source's pool."""
        allocation = self._after(moves := list(moves))
        # A Service spreads packets evenly over a port's replicas, whatever their buckets.
        for slot in sorted(self.topology.ports.intersection(move.slot for move in moves)):
            if len(owners := allocation.owners[slot]) > 1:
                allocation = allocation._after(
                    list(_moves_between(slot, owners, owners_of(even_shares(sorted(owners)))))
                )
        return allocation

    def overfills(self, moves: Iterable[Move], limit: float) -> bool:
        """A quick test that is never wrong when it says yes: it takes every hop as saved."""
        prices, gains = self.prices, dict[str, float]()
        for slot, _, target, buckets in moves:
            price = prices.steps[slot] - prices.both_hops[slot]
            gains[target] = gains.get(target, 0) + price * prices.traffic[slot[0]].spread.fraction(
                buckets
            )
        return any(gain > 0 and self.loads[core] + gain > limit for core, gain in gains.items())

    def at_home(self, chains: Iterable[str]) -> "Allocation":
        home = self.topology.home
        slots = (s for c in chains for s in self.topology.slots[c] if self.owners[s] != home[s])
        return self._after([m for s in slots for m in _moves_between(s, self.owners[s], home[s])])

    def on_cores(self, cores: Iterable[str]) -> "Allocation":
        """A draft at rest, less the empty cores that are not among these."""
        pools = {core: self.pools[core] for core in cores}
        loads = {core: self.loads[core] for core in pools}
        return Allocation(self.topology, self.prices, self.owners, pools, loads, self.crossing)

    def on(self, core: str) -> list[Slot]:
        return [slot for slot, owners in self.owners.items() if core in owners]

    def displaced_chains(self) -> list[str]:
        """The chains that do not run as the placer put them."""
        home = self.topology.home
        return list(dict.fromkeys(s[0] for s, owners in self.owners.items() if owners != home[s]))

    def cores(self) -> set[str]:
        return self.topology.home_cores.union(*self.owners.values())

    def shares(self, chain: str) -> Shares:
        return {
            self.topology.steps[s].name: shares_of(self.owners[s])
            for s in self.topology.slots[chain]
        }

    def fraction(self, slot: Slot, core: str) -> float:
        return self.traffic[slot[0]].spread.fraction(self.owners[slot].get(core, 0))

    def need(self, slot: Slot, core: str) -> float:
        """What one chain's use of a replica costs."""
        base = self.topology.bases[self.topology.instances[slot]]
        return base + self.prices.steps[slot] * self.fraction(slot, core)

    def need_on(self, instance: str, core: str) -> float:
        parts = (
            self.prices.steps[s] * self.fraction(s, core) for s in self.topology.users[instance]
        )
        return self.topology.bases[instance] + sum(parts)

    def traffic_on(self, instance: str, core: str) -> Load:
        users = self.topology.users[instance]
        return total(self.traffic[s[0]].steps[s[1]].times(self.fraction(s, core)) for s in users)

    def links(self) -> dict[str, float]:
        """The part of each core's load that is for its links."""
        found = dict(self.loads)
        for instance, users in self.topology.users.items():
            for core in {core for slot in users for core in self.owners[slot]}:
                found[core] -= self.need_on(instance, core)
        return found

    def _priced(self) -> "Allocation":
        topology, prices, owners = self.topology, self.prices, self.owners
        loads = self.loads = dict.fromkeys(self.pools, 0.0)
        for instance, users in topology.users.items():
            if base := topology.bases[instance]:
                shared = len(users) > 1
                for core in {c for s in users for c in owners[s]} if shared else owners[users[0]]:
                    loads[core] += base
        for chain, slots in topology.slots.items():
            fraction = prices.traffic[chain].spread.fraction
            before: Owners = {}
            for slot in slots:
                # Each replica first pays both its hops whole; flows that stay are then taken off.
                link, mbps = prices.hops.get(slot, (0, 0))
                price = prices.steps[slot] + prices.both_hops[slot]
                crossing = 1.0
                for core, buckets in owners[slot].items():
                    loads[core] += price * fraction(buckets)
                    if core in before:
                        staying = fraction(buckets & before[core])
                        loads[core] -= 2 * link * staying
                        crossing -= staying
                self.crossing += mbps * crossing
                before = owners[slot]
        return self

    def _after(self, moves: list[Move]) -> "Allocation":
        topology, prices, pools, crossing = self.topology, self.prices, self.pools, self.crossing
        owners, loads = self.owners.copy(), self.loads.copy()
        for slot, source, target, buckets in moves:
            if target not in pools:
                pools, loads[target] = {**pools, target: pools[source]}, 0
            fraction, instance = prices.traffic[slot[0]].spread.fraction, topology.instances[slot]
            moving, base, users = (
                fraction(buckets),
                topology.bases[instance],
                topology.users[instance],
            )
            spared = gained = prices.steps[slot] * moving
            for other in topology.beside[slot]:
                link, mbps = prices.hops[max(slot, other)]
                parted = fraction(buckets & owners[other].get(source, 0))
                joined = fraction(buckets & owners[other].get(target, 0))
                spared += link * (moving - 2 * parted)
                gained += link * (moving - 2 * joined)
                crossing += mbps * (parted - joined)
            if base and not any(target in owners[user] for user in users):
                gained += base
            mine = owners[slot] = dict(owners[slot])
            mine[source] &= ~buckets
            mine[target] = mine.get(target, 0) | buckets
            if not mine[source]:
                del mine[source]
                if base and not any(source in owners[user] for user in users):
                    spared += base
            loads[source] -= spared
            loads[target] += gained
        origin = None
        if self._origin:
            known = "reserved" in self.__dict__
            origin = (self.reserved, moves) if known else (self._origin[0], self._origin[1] + moves)
        return Allocation(topology, prices, owners, pools, loads, crossing, origin)
