"""The plan: which stages of which chains a core runs. The operator writes it, and cores read it."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from ipaddress import IPv4Address, IPv6Address
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, IPvAnyNetwork, model_validator
from pydantic.alias_generators import to_camel

from coco_elements.protocol.pod_tunnel import KEY_PATTERN
from coco_elements.protocol.versions import VERSION, Version

# Flows are hashed into this many buckets, and each replica of a stage owns some of them.
BUCKETS = 256
CONTROL_PORT = 9400
LINK_PORT = 9401
# A core of several CPUs runs an engine on each, and each engine has the next two ports.
MOST_CPUS, PORTS_PER_ENGINE = 8, 2
# Carries the leader's term. A core refuses a request with a lower term than it has already seen.
TERM_HEADER = "Coco-Term"
VXLAN_PORT, GPE_PORT = 4789, 4790
DEFAULT_MTU = 1450  # which leaves room for VXLAN on a network of 1500
MOST_PODS = 4096  # attached to one chain
COALESCE_MICROSECONDS, MOST_COALESCE_MICROSECONDS = 50, 1000
# A core polls if this variable is 1 and it finds that each of its engines has a CPU of its own.
POLL_VARIABLE = "COCO_POLL"
# No element name has a colon, so the ports' stage names cannot collide with one.
INGRESS = ":ingress"
EGRESS = ":egress"


def digest(text: str) -> str:
    """A short hash that identifies a config or a plan."""
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def engine_name(core: str, number: int) -> str:
    """The first engine of a core has the core's own name."""
    return f"{core}.{number}" if number else core


def pod_of(engine: str) -> str:
    """The name of the core pod that an engine runs in."""
    return engine.partition(".")[0]


class Wire(BaseModel):
    """A frozen value that travels as camel-case JSON. Unknown keys are ignored."""

    model_config = ConfigDict(
        frozen=True, alias_generator=to_camel, validate_by_name=True, serialize_by_alias=True
    )


class ElementPlan(Wire):
    """An element instance. Stages with equal plans on one core share one instance."""

    kind: Literal["element"] = "element"
    name: str
    type: str
    config: str  # the digest of its JSON, which is sent separately


class TunnelPlan(Wire):
    """A port that sends and receives encapsulated frames on a UDP socket."""

    vni: int = Field(ge=0, lt=1 << 24)
    listen_port: int = Field(default=0, ge=0, le=65535)
    remote: str | None = None
    remote_port: int = Field(default=VXLAN_PORT, ge=1, le=65535)
    allowed_sources: tuple[IPvAnyNetwork, ...] | None = None
    mtu: int = Field(default=DEFAULT_MTU, ge=576, le=65000)


class VxlanPlan(TunnelPlan):
    kind: Literal["vxlan"] = "vxlan"


class NshPlan(TunnelPlan):
    kind: Literal["nsh"] = "nsh"
    spi: int = Field(ge=0, lt=1 << 24)
    si: int = Field(default=255, ge=1, le=255)  # the service index of the packets that it sends
    pass_oam: bool = False


class PodsPlan(Wire):
    """A port with a tunnel to each attached pod. The pods are sent apart from the plan."""

    kind: Literal["pods"] = "pods"
    listen_port: int = Field(default=0, ge=0, le=65535)
    mtu: int = Field(default=DEFAULT_MTU, ge=576, le=65000)
    gateway: bool = False  # the chain's egress is another kind of port
    next_hop: IPv4Address | None = None  # on that port's network


class InterfacePlan(Wire):
    kind: Literal["interface"] = "interface"
    name: str
    mtu: int = Field(default=DEFAULT_MTU, ge=576, le=65000)
    # The interface's own MTU applies. An older core ignores this, and goes by `mtu`.
    follows_mtu: bool = Field(default=False, exclude_if=lambda follows: not follows)
    xdp: bool = Field(default=False, exclude_if=lambda xdp: not xdp)


class GeneratorPlan(Wire):
    """Makes `pps` packets a second, and counts and discards those that reach it."""

    kind: Literal["generator"] = "generator"
    pps: float = Field(default=0, ge=0, allow_inf_nan=False)
    packet_size: int = Field(default=512, ge=64, le=65000)
    flows: int = Field(default=1024, ge=1, le=1 << 24)
    burst_seconds: float = Field(default=0.001, gt=0, le=1)  # the least time between batches
    # Changes of rate, in order. Each is a time in seconds since 1970, and packets a second.
    changes: tuple[tuple[float, float], ...] = ()
    capture: str | None = None  # a capture file to replay in a loop, instead of generating UDP


class PcapPlan(Wire):
    kind: Literal["pcap"] = "pcap"
    read: str | None = None
    write: str | None = None
    nanoseconds: bool = False
    link_type: int = 1  # of the file that it writes


# The ports that listen on UDP, behind a Service.
UdpPlan = TunnelPlan | PodsPlan
PortPlan = VxlanPlan | NshPlan | PodsPlan | InterfacePlan | GeneratorPlan | PcapPlan
Work = Annotated[ElementPlan | PortPlan, Field(discriminator="kind")]


class Share(Wire):
    """The buckets that one core owns. Their numbers follow those of the share before it."""

    core: str
    buckets: int = Field(ge=1)


class Stage(Wire):
    """One step of a chain, a port or an element, and the cores that serve it."""

    name: str
    work: Work
    shares: tuple[Share, ...]
    # Cores that this port has moved away from. They forward its packets until peers stop
    # sending there.
    relays: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _covers_every_bucket(self) -> Self:
        if sum(share.buckets for share in self.shares) != BUCKETS:
            raise ValueError(f"the shares of {self.name} must add up to {BUCKETS} buckets")
        return self

    @property
    def owners(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(share.core for share in self.shares))


class Route(Wire):
    """A chain's stages with their cores. Each change has a new epoch, unless only relays change."""

    epoch: int
    stages: tuple[Stage, ...]

    @model_validator(mode="after")
    def _runs_from_port_to_port(self) -> Self:
        ports = [s.name for s in self.stages if not isinstance(s.work, ElementPlan)]
        names = [s.name for s in self.stages]
        if ports != [INGRESS, EGRESS] or [names[0], names[-1]] != ports:
            raise ValueError(f"a route runs from {INGRESS} through elements to {EGRESS}")
        if len(set(names)) < len(names):
            raise ValueError("a route names each stage once")
        return self

    @property
    def cores(self) -> frozenset[str]:
        owners = [share.core for stage in self.stages for share in stage.shares]
        return frozenset(owners + [core for stage in self.stages for core in stage.relays])

    def same_as(self, other: "Route | None") -> bool:
        return (
            other is not None
            and self.epoch == other.epoch
            and [(s.name, s.work, s.shares) for s in self.stages]
            == [(s.name, s.work, s.shares) for s in other.stages]
        )


class Cpu(Wire):
    """A stage's CPU reservation and limit, as fractions of its core."""

    reserved: float = Field(default=0, ge=0)
    limit: float = Field(default=1, ge=0)


class ChainPlan(Wire):
    """One chain, as a core that takes part in it is told of it."""

    name: str
    route: Route
    # Set during a handover: the route that carries the chain until all cores know the new one.
    previous: Route | None = None
    cpu: dict[str, Cpu] = {}
    # How long packets may gather at a core that does not poll. At its default it is left out of the
    # JSON, so that an older core computes the same digest for the plan.
    coalesce_microseconds: int = Field(
        default=COALESCE_MICROSECONDS,
        ge=0,
        le=MOST_COALESCE_MICROSECONDS,
        exclude_if=lambda value: value == COALESCE_MICROSECONDS,
    )

    @property
    def routes(self) -> tuple[Route, ...]:
        return (self.previous, self.route) if self.previous else (self.route,)


class Peer(Wire):
    """The address of a core's link listener or control endpoint."""

    host: str
    port: int = Field(default=LINK_PORT, ge=1, le=65535)


class CorePlan(Wire):
    """Everything that one core is to run, and the addresses of the cores that it links to."""

    version: Version = VERSION
    core: str
    chains: tuple[ChainPlan, ...] = ()
    peers: dict[str, Peer] = {}

    @cached_property
    def digest(self) -> str:
        return digest(self.model_dump_json())

    @property
    def elements(self) -> set[ElementPlan]:
        """The instances that this core hosts."""
        return {
            stage.work
            for chain in self.chains
            for route in chain.routes
            for stage in route.stages
            if isinstance(stage.work, ElementPlan) and self.core in stage.owners
        }


class AttachedPod(Wire):
    """A pod whose traffic a chain accepts."""

    name: str
    address: IPv4Address  # which is also that of its end of the tunnel
    ipv6_address: IPv6Address | None = None
    key: str = Field(pattern=f"^{KEY_PATTERN}$")

    @property
    def addresses(self) -> tuple[IPv4Address | IPv6Address, ...]:
        return (self.address, self.ipv6_address) if self.ipv6_address else (self.address,)


def pods_digest(pods: Mapping[str, Sequence[AttachedPod]]) -> str | None:
    """Identifies the pods of a core's chains. A pod's key changes with its name and addresses."""
    keys = [f"{chain} {pod.key}" for chain in sorted(pods) for pod in pods[chain]]
    return digest("\n".join(keys)) if keys else None


class Push(Wire):
    """A plan, with the configs that the core does not hold yet, by digest."""

    plan: CorePlan
    configs: dict[str, str] = {}
    # By chain. None keeps the pods that the core has.
    pods: dict[str, tuple[AttachedPod, ...]] | None = None
