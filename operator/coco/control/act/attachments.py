"""Turns the selected pods into a list for the cores, and an AttachmentSet for each node's agent.

The cores learn of a pod before its agent does, and forget it after its agent has. So a pod never
sends into a chain that does not know it.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache

from coco.api.attachment_set import Attachment, AttachmentSetSpec, Steering
from coco.api.status import Endpoint, Problem
from coco.control.backend import PortName
from coco.control.layout import ChainEntry
from coco.control.steps import Decision, Observation
from coco.control.workloads import SetName, Workload
from coco.placement.assignment import cores_of
from coco_elements.protocol.plan import EGRESS, INGRESS, AttachedPod, PodsPlan

# Derives a secret from a text.
KeyOf = Callable[[str], str]


def _key(key_of: KeyOf, entry: ChainEntry, pod: Workload) -> str:
    return key_of(f"{entry.wanted.chain.uid} {pod.uid} {pod.address} {pod.ipv6_address}")


@lru_cache(maxsize=1 << 14)
def _for_core(pod: Workload, key: str) -> AttachedPod:
    addresses = {"address": pod.address, "ipv6_address": pod.ipv6_address}
    return AttachedPod.model_validate({"name": pod.name, "key": key, **addresses})


@lru_cache(maxsize=1 << 14)
def _for_agent(pod: Workload, key: str) -> Attachment:
    assert pod.address
    return Attachment(
        name=pod.name,
        uid=pod.uid,
        address=pod.address,
        key=key,
        node_address=pod.node_address,
        probe_ports=list(pod.probe_ports),
    )


def _known_to_agents(observation: Observation) -> dict[str, dict[str, Workload]]:
    """By chain and uid: the pods that an agent has, or may be about to have, attached."""
    known: dict[str, dict[str, Workload]] = defaultdict(dict)
    for name, found in observation.attachment_sets.items():
        listed = [(pod.uid, pod.address) for pod in found.spec.pods]
        for uid, address in listed + [(pod.uid, pod.address) for pod in found.status.pods]:
            if (pod := observation.workloads.get(uid)) and pod.address == address:
                known[name.chain][uid] = pod
    return known


def pods_for_cores(
    decision: Decision, observation: Observation, key_of: KeyOf
) -> dict[str, tuple[AttachedPod, ...]]:
    """By chain. A pod's status can be out of date, so two pods may claim one address."""
    known, found = _known_to_agents(observation), {}
    for name, selected in decision.selection.pods.items():
        pods = sorted([*known[name].values(), *selected], key=lambda pod: pod.running)
        by_address = {pod.address: pod for pod in pods}
        entry = decision.layout.chains[name]
        unique = sorted(by_address.values(), key=lambda pod: pod.name)
        if unique:
            found[name] = tuple(_for_core(pod, _key(key_of, entry, pod)) for pod in unique)
    return found


def _steering(
    name: str, entry: ChainEntry, endpoints: Mapping[PortName, Endpoint | Problem]
) -> Steering | None:
    """None while the chain does not run with a pods port, or that has no Service."""
    pods, port = entry.wanted.chain.pods, entry.live.route.stages[0].work if entry.live else None
    if not pods or not isinstance(port, PodsPlan):
        return None
    steps = [INGRESS] if port.gateway else [INGRESS, EGRESS]
    found = (endpoints.get(PortName(name, step)) for step in steps)
    addresses = [endpoint.address for endpoint in found if isinstance(endpoint, Endpoint)]
    if len(addresses) < len(steps):
        return None
    return Steering(
        ingress=addresses[0],
        egress=None if port.gateway else addresses[1],
        peers=pods.peers,
        excepted=pods.excepted,
        bypass=pods.on_failure == "bypass",
    )


def sets_for_agents(
    decision: Decision,
    observation: Observation,
    endpoints: Mapping[PortName, Endpoint | Problem],
    informed: Mapping[str, bool],
    key_of: KeyOf,
) -> dict[SetName, AttachmentSetSpec]:
    """`informed` says for each core that answers whether it has its list of pods."""
    existing, known = observation.attachment_sets, _known_to_agents(observation)
    listed = {(name.chain, pod.uid) for name, found in existing.items() for pod in found.spec.pods}
    before = {name.chain: found.spec.steering for name, found in existing.items()}
    members: dict[SetName, list[Workload]] = defaultdict(list)
    steerings, waiting = {}, set()
    for name, selected in decision.selection.pods.items():
        entry = decision.layout.chains[name]
        steering = _steering(name, entry, endpoints)
        takes_new = steering and all(informed.get(core, True) for core in entry.running_cores)
        steerings[name] = steering or before.get(name)
        for pod in selected:
            if takes_new or (name, pod.uid) in listed:
                members[SetName(name, str(pod.node))].append(pod)
            else:
                waiting.add(pod.uid)
    for name in decision.selection.pods:
        for pod in known[name].values():
            # A set stays until its agent has detached the last pod. A pod that is to move to
            # another chain stays in it until that chain can take it.
            staying = members[SetName(name, str(pod.node))]
            staying += [pod] if pod.uid in waiting and (name, pod.uid) in listed else []
    sets = {}
    for (name, node), pods in members.items():
        entry = decision.layout.chains[name]
        if steering := steerings[name]:
            sets[SetName(name, node)] = AttachmentSetSpec(
                chain=name,
                node=node,
                steering=steering,
                serving=not steering.bypass or _is_serving(entry, informed.keys()),
                pods=[_for_agent(pod, _key(key_of, entry, pod)) for pod in pods],
            )
    return sets


def _is_serving(entry: ChainEntry, answering: Collection[str]) -> bool:
    versions = filter(None, (entry.previous, entry.live))
    return any(cores_of(live.placed.shares) <= set(answering) for live in versions)
