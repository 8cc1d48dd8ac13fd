"""Relieves one overloaded core: by push-aside if that is enough, and otherwise by scaling out."""

from collections.abc import Mapping
from typing import NamedTuple

from coco.api.status import Problem
from coco.manifests.resolve import Pool
from coco.placement.cost_model import SLACK
from coco.scaling import events
from coco.scaling.events import PUSH_ASIDE, SCALE_OUT, Event
from coco.scaling.model.allocation import Allocation
from coco.scaling.push_aside import push_aside
from coco.scaling.scale_out import Replica, next_replica
from coco.scaling.thresholds import Thresholds
from coco_elements.protocol.plan import engine_name, pod_of

_INDIVISIBLE = Problem(
    "Indivisible",
    "the remaining load is a single flow, a port with no remote, a generator or the cost of links",
)


class SpareCores(NamedTuple):
    """How many more cores the scaler may start, and what they will be named."""

    prefix: str
    first: int  # the number in the next pod's name
    spare: int | None = None  # in CPUs; None if there is no limit
    # What a chain's status says when none is left.
    shortage: Problem = Problem("BudgetExhausted", "the core budget is used up")

    def name(self, taken: int, pool: Pool) -> str:
        """Returns the name of the next core, after `taken` have been used."""
        pods, number = divmod(taken, pool.cpus)
        return engine_name(f"{self.prefix}-{self.first + pods}", number)

    def has_more_than(self, taken: int, pool: Pool) -> bool:
        """Tells whether another core can be had, after `taken` have been used."""
        return self.spare is None or taken - taken % pool.cpus + pool.cpus <= self.spare

    def less(self, taken: Mapping[str, Pool]) -> "SpareCores":
        """Returns what is left once these new cores have been started."""
        cpus = [pool.cpus for core, pool in taken.items() if core == pod_of(core)]
        spare = None if self.spare is None else self.spare - sum(cpus)
        return self._replace(first=self.first + len(cpus), spare=spare)


class ScaleUpResult(NamedTuple):
    allocation: Allocation
    decision: Event | None = None
    stuck: Event | None = None  # why the core is still overloaded


def _bottlenecks(allocation: Allocation, core: str, thresholds: Thresholds) -> list[str]:
    """Returns the instances on the core, starting with the one furthest above its reservation.

    It returns none if only a frozen chain is above its reservation. Reservations are served first,
    so the other chains need no help then.
    """
    topology, slots = allocation.topology, allocation.on(core)
    movable = (topology.instances[s] for s in slots if s[0] not in thresholds.frozen)
    above = {
        instance: allocation.need_on(instance, core) - allocation.reserved.need_on(instance, core)
        for instance in dict.fromkeys(movable)
    }
    if any(s[0] in thresholds.frozen for s in slots) and max(above.values(), default=0) <= SLACK:
        return []
    is_port = {instance: topology.users[instance][0] in topology.ports for instance in above}
    return sorted(
        above, key=lambda instance: (above[instance] <= SLACK, is_port[instance], -above[instance])
    )


def relieve_by_push_aside(
    allocation: Allocation, core: str, thresholds: Thresholds
) -> ScaleUpResult:
    """Like `relieve` for a congested core, but changes nothing unless push-aside is enough."""
    result = relieve(allocation, core, True, thresholds, SpareCores("", 0, spare=0), greedy=True)
    pushed = result.decision and result.decision.reason == PUSH_ASIDE
    return result if pushed else ScaleUpResult(allocation)


def relieve(
    allocation: Allocation,
    core: str,
    congested: bool,
    thresholds: Thresholds,
    spare_cores: SpareCores,
    greedy: bool,
) -> ScaleUpResult:
    """Brings the core's load down to the low threshold, or as near to it as possible.

    Without `greedy` it uses the traditional method, which always puts a replica on a new core.
    """
    if not (instances := _bottlenecks(allocation, core, thresholds)):
        return ScaleUpResult(allocation)
    observed = events.overload(allocation, core, instances[0], congested)
    affected = tuple(events.users(allocation, instances[0], core))

    def decision(reason: str, after: Allocation, text: str) -> Event:
        chains = dict.fromkeys((*affected, *events.changed(allocation, after)))
        return Event(reason, f"{observed} {text}", tuple(chains))

    found = (
        push_aside(allocation, core, instances[0], thresholds)
        if greedy
        else "the policy is scale-out"
    )
    if not isinstance(found, str):
        text = events.pushed(allocation, found, core)
        return ScaleUpResult(found.allocation, decision(PUSH_ASIDE, found.allocation, text))
    why_not = f"Push-aside was not possible: {found}."
    replicas: list[Replica] = []
    after, taken, pool = allocation, 0, allocation.pools[core]
    while after.loads[core] > thresholds.low:
        new_core = spare_cores.name(taken, pool) if spare_cores.has_more_than(taken, pool) else None
        instances = _bottlenecks(after, core, thresholds)
        if not (replica := next_replica(after, core, instances, thresholds, new_core, greedy)):
            break
        replicas.append(replica)
        after, taken = replica.allocation, len(replica.allocation.pools) - len(allocation.pools)
    event = stuck = None
    if replicas:
        event = decision(SCALE_OUT, after, f"{why_not} {events.replicated(replicas, core)}")
    if after.loads[core] > thresholds.high:
        helps = next_replica(
            after, core, instances, thresholds, spare_cores.name(taken, pool), greedy=False
        )
        cause = spare_cores.shortage if helps else _INDIVISIBLE
        text = f"{observed} {why_not} Scale-out cannot go on: {cause.message}."
        stuck = Event(cause.reason, text, affected)
    return ScaleUpResult(after, event, stuck)
