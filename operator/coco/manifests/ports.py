"""Checks a chain's two ports, and turns them into plans."""

import ipaddress
from collections.abc import Iterator, Sequence

from coco.api.chain import ChainSpec, Port, Vxlan
from coco.api.schema import LABEL_KEY
from coco.api.status import Problem
from coco.api.units import parse_rate
from coco_elements.protocol.plan import (
    DEFAULT_MTU,
    GeneratorPlan,
    InterfacePlan,
    NshPlan,
    PodsPlan,
    PortPlan,
    VxlanPlan,
)

# A port's plan, and the type of its Service if it has one.
Resolved = tuple[PortPlan, str | None]
_PODS = "spec", "ingress", "pods"


def _networks(spec: ChainSpec) -> Iterator[tuple[tuple[str, ...], Sequence[str]]]:
    for side, port in (("ingress", spec.ingress), ("egress", spec.egress)):
        tunnel, kind = (port.nsh, "nsh") if port.nsh else (port.vxlan, "vxlan")
        yield ("spec", side, kind, "allowedSources"), (tunnel and tunnel.allowed_sources) or ()
    if pods := spec.ingress.pods:
        yield (*_PODS, "peers"), pods.peers
        yield (*_PODS, "except"), pods.excepted


def problems(spec: ChainSpec) -> Iterator[Problem]:
    """Finds the faults that the schema cannot."""
    for path, networks in _networks(spec):
        for index, network in enumerate(networks):
            try:
                ipaddress.ip_network(network)
            except ValueError as error:
                yield Problem("InvalidSpec", str(error), (*path, index))
    if not (pods := spec.ingress.pods):
        return
    for key in pods.selector.match_labels or ():
        try:
            LABEL_KEY.check(key)
        except ValueError as error:
            yield Problem("InvalidSpec", str(error), (*_PODS, "selector", "matchLabels", key))
    if pods.next_hop and not spec.egress.is_given:
        yield Problem("InvalidSpec", "needs an egress port to be on", (*_PODS, "nextHop"))
    elif pods.next_hop:
        try:
            ipaddress.IPv4Address(pods.next_hop)
        except ValueError:
            message = f"{pods.next_hop} is not the IPv4 address of one host"
            yield Problem("InvalidSpec", message, (*_PODS, "nextHop"))


def nat_problems(spec: ChainSpec, nats: Sequence[int]) -> Iterator[Problem]:
    """`nats` has the positions of the elements that are of that type."""
    message = (
        "a nat behind a pods port needs an egress port: without one, packets leave by the pod's "
        "own interface, and replies to the nat's address would not come back to it"
    )
    for index in nats if spec.ingress.pods and not spec.egress.is_given else ():
        yield Problem("InvalidSpec", message, ("spec", "elements", index, "profile"))


def _mtu(port: Port) -> int:
    return port.mtu or DEFAULT_MTU


def _plan(port: Port, spec: ChainSpec) -> Resolved:
    if port.sink:
        return GeneratorPlan(), None
    if port.generator:
        load = parse_rate(port.generator.rate or spec.throughput, spec.packet_size)
        size, flows = spec.packet_size, port.generator.flows
        return GeneratorPlan(pps=load.mpps * 1e6, packet_size=size, flows=flows), None
    if port.interface:
        name, xdp = port.interface.name, port.interface.mode == "XDP"
        return InterfacePlan(name=name, mtu=_mtu(port), follows_mtu=not port.mtu, xdp=xdp), None
    fields = {**dict(port.nsh or port.vxlan or Vxlan()), "mtu": _mtu(port)}
    plan = (NshPlan if port.nsh else VxlanPlan).model_validate(fields)
    return plan, port.service.type if port.service else "ClusterIP"


def plans(spec: ChainSpec, nat_next_hop: str | None) -> tuple[Resolved, Resolved]:
    """Returns the ingress and the egress. Without an egress port, pods are at both ends."""
    if not (pods := spec.ingress.pods):
        return _plan(spec.ingress, spec), _plan(spec.egress, spec)
    if not spec.egress.is_given:
        both = PodsPlan(mtu=_mtu(spec.ingress)), "ClusterIP"
        return both, both
    hop = pods.next_hop or nat_next_hop
    next_hop = ipaddress.IPv4Interface(hop).ip if hop else None
    gateway = PodsPlan(mtu=_mtu(spec.ingress), gateway=True, next_hop=next_hop)
    return (gateway, "ClusterIP"), _plan(spec.egress, spec)
