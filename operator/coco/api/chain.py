"""The `ServiceChain` resource. Its docstrings become the descriptions in the CRD."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from coco.api.pods import Pods
from coco.api.schema import Label, LabelKey, LabelValue, Metadata, Model, Name, Network, Rule, Text
from coco.api.units import Rate
from coco_elements.protocol.plan import (
    COALESCE_MICROSECONDS,
    GPE_PORT,
    MOST_COALESCE_MICROSECONDS,
    MOST_CPUS,
    VXLAN_PORT,
)

# The limit for one namespace. Each chain takes two UDP ports, from 20000 up to where Linux's
# ephemeral ports begin.
MOST_CHAINS = 6384
_PORT_KINDS = "vxlan", "nsh", "interface", "generator", "sink"
_PORT_FIELDS = *_PORT_KINDS, "service"
_DNS_LABEL = "[A-Za-z0-9]([-A-Za-z0-9]{0,61}[A-Za-z0-9])?"
Host = Annotated[
    str,
    Text(
        rf"{_DNS_LABEL}(\.{_DNS_LABEL})*\.?|[0-9A-Fa-f]*:[0-9A-Fa-f]*:[0-9A-Fa-f:.]*",
        253,
        "must be a host name or an IP address, with no port",
    ),
]


class Element(Model):
    """One network function in the chain."""

    name: Label
    """Must be unique in the chain. A shared element has the same name in all its chains."""
    profile: Name
    """The name of an ElementProfile in this namespace, or of a built-in element type."""
    shared: bool = False
    """If true, one instance serves all chains in the namespace that share this name."""
    config: dict[str, Any] | None = None
    """The element's settings, which depend on its type."""


class Tunnel(Model):
    vni: int = Field(default=1, ge=0, le=(1 << 24) - 1)
    """The VXLAN network identifier."""
    remote: Host | None = None
    """The peer's host name or address. If omitted, the port replies to the last sender."""
    allowed_sources: list[Network] | None = Field(default=None, min_length=1, max_length=64)
    """The addresses and networks that the port accepts packets from. If omitted, all."""


class Vxlan(Tunnel):
    """Exchanges Ethernet frames with one peer over VXLAN."""

    remote_port: int = Field(default=VXLAN_PORT, ge=1, le=65535)
    """The UDP port that the peer listens on."""


class Nsh(Tunnel):
    """Exchanges packets with one peer over NSH (RFC 8300) in VXLAN-GPE."""

    remote_port: int = Field(default=GPE_PORT, ge=1, le=65535)
    """The UDP port that the peer listens on."""
    spi: int = Field(ge=0, le=(1 << 24) - 1)
    """The service path identifier of the packets that the port accepts and sends."""
    si: int = Field(default=255, ge=1, le=255)
    """The service index of sent packets: one less than the index that leads to this chain."""
    pass_oam: bool = False
    """Whether packets with the OAM bit go through the chain like any other."""


class Interface(Model):
    """Uses all frames of a secondary interface. Core pods then run as root, with NET_RAW."""

    name: Annotated[str, Text("[A-Za-z0-9][-A-Za-z0-9_.]*", 15, "must be an interface's name")]
    """The interface's name in the pod, or on the machine for coco run."""
    network: Name | None = None
    """The NetworkAttachmentDefinition in this namespace from which Multus creates it."""
    # A pool's key is a digest of its interfaces, which must not change for those without a mode.
    mode: Literal["PacketRing", "XDP"] | None = Field(default=None, exclude_if=lambda m: not m)
    """How frames are received. If omitted, PacketRing. XDP adds BPF, NET_ADMIN and IPC_LOCK."""


class Generator(Model):
    """Generates UDP test traffic of the chain's packetSize, and discards what it receives."""

    rate: Rate | None = None
    """The rate to generate. If omitted, the chain's throughput."""
    flows: int = Field(default=1024, ge=1, le=1 << 24)
    """The number of flows that packets are spread over."""


class Sink(Model):
    """Counts and discards the packets that reach it."""


class Service(Model):
    """The Service that peers send to."""

    type: Literal["ClusterIP", "NodePort", "LoadBalancer"] = "ClusterIP"
    """The type of the Service."""


class Port(Model):
    """One end of the chain. If no kind of port is given, it is VXLAN with VNI 1."""

    vxlan: Vxlan | None = None
    nsh: Nsh | None = None
    interface: Interface | None = None
    generator: Generator | None = None
    sink: Sink | None = None
    service: Service | None = None
    mtu: int | None = Field(default=None, ge=576, le=65000)
    """The largest IP packet sent. If omitted, an interface's own MTU, and 1450 for other ports."""

    rules: ClassVar[tuple[Rule, ...]] = (
        Rule(
            f"[{', '.join(f'has(self.{kind})' for kind in _PORT_KINDS)}].filter(x, x).size() <= 1",
            lambda p: sum(getattr(p, kind) is not None for kind in _PORT_KINDS) <= 1,
            "a port is only one of vxlan, nsh, interface, generator and sink",
        ),
        Rule(
            "!has(self.service) || !(has(self.interface) || has(self.generator) || has(self.sink))",
            lambda p: not p.service or not (p.interface or p.generator or p.sink),
            "only a vxlan or nsh port has a service",
        ),
        Rule(
            "!has(self.service) || self.service.type == 'ClusterIP'"
            " || (has(self.vxlan) && has(self.vxlan.remote))"
            " || (has(self.nsh) && has(self.nsh.remote))",
            lambda p: (
                not p.service
                or p.service.type == "ClusterIP"
                or (p.vxlan or p.nsh or Vxlan()).remote
            ),
            "NodePort and LoadBalancer hide the sender's address, so they need a remote",
        ),
    )

    @property
    def is_given(self) -> bool:
        """The API server fills in an omitted port, so this goes by the fields without a default."""
        return any(getattr(self, field) is not None for field in _PORT_FIELDS)


class Ingress(Port):
    """The end of the chain before its first element."""

    pods: Pods | None = None

    rules = (
        *Port.rules,
        Rule(
            f"!has(self.pods) || !({' || '.join(f'has(self.{kind})' for kind in _PORT_FIELDS)})",
            lambda p: not p.pods or not p.is_given,
            "a pods port is no other kind of port, and has no service",
        ),
    )


class Toleration(Model):
    """A taint that core pods tolerate, written as in a pod."""

    key: LabelKey | None = None
    """The taint's key. If omitted, every key matches."""
    operator: Literal["Equal", "Exists"] = "Equal"
    """Equal requires the taint's value to match, and Exists accepts any value."""
    value: LabelValue | None = None
    """The taint's value."""
    effect: Literal["NoSchedule", "PreferNoSchedule", "NoExecute"] | None = None
    """The taint's effect. If omitted, every effect matches."""
    toleration_seconds: int | None = Field(default=None, ge=0, le=1 << 31)
    """How long a NoExecute taint is tolerated."""

    rules = (
        Rule(
            "self.operator == 'Exists' ? !has(self.value) || self.value == '' : has(self.key)",
            lambda t: not t.value if t.operator == "Exists" else t.key,
            "Equal needs a key, and Exists takes no value",
        ),
        Rule(
            "!has(self.tolerationSeconds) || (has(self.effect) && self.effect == 'NoExecute')",
            lambda t: t.toleration_seconds is None or t.effect == "NoExecute",
            "tolerationSeconds needs the effect NoExecute",
        ),
    )


class ChainSpec(Model):
    """The elements, their order, and the traffic to reserve CPU for."""

    throughput: Rate
    """The traffic to reserve CPU for, both directions summed: 50MB/s, 400Mbps or 100kpps."""
    packet_size: int = Field(default=512, ge=64, le=65000)
    """The mean frame size in bytes, used to convert between byte rates and packet rates."""
    cpu_policy: Literal["Exclusive", "Shared"] = "Exclusive"
    """Exclusive core pods are Guaranteed, so a static CPU manager pins them. Shared are not."""
    cpus_per_core: int = Field(default=1, ge=1, le=MOST_CPUS)
    """The CPUs of each Exclusive core pod. Nodes with full-pcpus-only need whole physical cores."""
    coalesce_microseconds: int = Field(
        default=COALESCE_MICROSECONDS, ge=0, le=MOST_COALESCE_MICROSECONDS
    )
    """How long packets may gather, above 10 kpps, at a core that has no CPU of its own."""
    elements: list[Element] = Field(min_length=1, max_length=64)
    """The elements in order from ingress to egress. Return traffic passes them in reverse."""
    ingress: Ingress = Ingress()
    """The port before the first element. If no kind is given, it is VXLAN with VNI 1."""
    egress: Port = Port()
    """The port after the last element. With no kind, it is VXLAN with VNI 1, or the pods' own."""
    image: Annotated[str, Text("[!-~]+", 512, "must be an image reference")] | None = None
    """The image of the core pods. If omitted, the operator's default image."""
    node_selector: dict[str, LabelValue] | None = Field(default=None, max_length=32)
    """The labels that a core pod's node must have."""
    tolerations: list[Toleration] | None = Field(default=None, max_length=32)
    """The taints that core pods tolerate."""

    rules = (
        Rule(
            "self.elements.all(a, self.elements.exists_one(b, a.name == b.name))",
            lambda spec: len({element.name for element in spec.elements}) == len(spec.elements),
            "each element needs a name of its own",
        ),
        Rule(
            "self.cpusPerCore == 1 || self.cpuPolicy == 'Exclusive'",
            lambda spec: spec.cpus_per_core == 1 or spec.cpu_policy == "Exclusive",
            "cpusPerCore above 1 needs the cpuPolicy Exclusive",
        ),
        Rule(
            "!has(self.ingress.interface) || !has(self.egress.interface)"
            " || self.ingress.interface.name != self.egress.interface.name",
            lambda s: (
                not (s.ingress.interface and s.egress.interface)
                or s.ingress.interface.name != s.egress.interface.name
            ),
            "ingress and egress need an interface each",
        ),
    )


class ServiceChain(Model):
    """A sequence of network functions between two ports, packed onto CPU cores."""

    api_version: Literal["coco-sfc.io/v1alpha1"]
    kind: Literal["ServiceChain"]
    metadata: Metadata
    spec: ChainSpec
    status: Any = Field(default=None, exclude=True)
