"""`ServiceChain`: what a platform engineer asks for."""

from typing import Annotated, Any, Literal

from pydantic import Field

from coco.api.schema import Label, LabelKey, LabelValue, Metadata, Model, Name, Rule, Text
from coco.api.units import Rate
from coco_elements.protocol.plan import GPE_PORT, MOST_CPUS, VXLAN_PORT

# In a namespace. Each takes two UDP ports, from 20000 up to where Linux's ephemeral ones begin.
MOST_CHAINS = 6384
_PORT_KINDS = "vxlan", "nsh", "interface", "generator", "sink"
_PART = "[A-Za-z0-9]([-A-Za-z0-9]{0,61}[A-Za-z0-9])?"
Host = Annotated[
    str,
    Text(
        rf"{_PART}(\.{_PART})*\.?|[0-9A-Fa-f]*:[0-9A-Fa-f]*:[0-9A-Fa-f:.]*",
        253,
        "must be a host name or an IP address, with no port",
    ),
]
Network = Annotated[
    str, Text("[0-9A-Fa-f:.]+(/[0-9]+)?", 49, "must be an address or a network, such as 10.0.0.0/8")
]


class Element(Model):
    """One network function in the chain."""

    name: Label
    """Unique in the chain. A shared element has the same name in every chain that uses it."""
    profile: Name
    """An ElementProfile of this namespace, else a built-in type."""
    shared: bool = False
    """One instance serves all chains of the namespace that share this name."""
    config: dict[str, Any] | None = None
    """The settings of the element's type."""


class Tunnel(Model):
    vni: int = Field(default=1, ge=0, le=(1 << 24) - 1)
    """The VXLAN network identifier."""
    remote: Host | None = None
    """The peer's name or address. If omitted, whoever last sent to this port."""
    allowed_sources: list[Network] | None = Field(default=None, min_length=1, max_length=64)
    """The addresses and networks that it takes packets from. If omitted, all."""


class Vxlan(Tunnel):
    """Ethernet frames in VXLAN, to and from one peer."""

    remote_port: int = Field(default=VXLAN_PORT, ge=1, le=65535)
    """The UDP port that the peer listens on."""


class Nsh(Tunnel):
    """The Network Service Header (RFC 8300) in VXLAN-GPE, to and from one peer."""

    remote_port: int = Field(default=GPE_PORT, ge=1, le=65535)
    """The UDP port that the peer listens on."""
    spi: int = Field(ge=0, le=(1 << 24) - 1)
    """The service path that it takes packets from, and sends them on."""
    si: int = Field(default=255, ge=1, le=255)
    """The service index that it sends with: one less than the index that leads to this chain."""
    pass_oam: bool = False
    """Whether packets with the OAM bit go through the chain like any other."""


class Interface(Model):
    """All frames of a secondary interface. Core pods then run as root, with NET_RAW."""

    name: Annotated[str, Text("[A-Za-z0-9][-A-Za-z0-9_.]*", 15, "must be an interface's name")]
    """Its name in the pod, or on the machine for coco run."""
    network: Name | None = None
    """The NetworkAttachmentDefinition of this namespace that Multus is to make it from."""


class Generator(Model):
    """Makes UDP test traffic of the chain's packetSize, and swallows what reaches it."""

    rate: Rate | None = None
    """How much to make. If omitted, the chain's throughput."""
    flows: int = Field(default=1024, ge=1, le=1 << 24)
    """The number of flows that packets are spread over."""


class Sink(Model):
    """Swallows and counts what reaches it."""


class Service(Model):
    """The Service that peers send to."""

    type: Literal["ClusterIP", "NodePort", "LoadBalancer"] = "ClusterIP"
    """How it is exposed."""


class Port(Model):
    """An end of the chain. With no kind given it is VXLAN with VNI 1."""

    vxlan: Vxlan | None = None
    nsh: Nsh | None = None
    interface: Interface | None = None
    generator: Generator | None = None
    sink: Sink | None = None
    service: Service | None = None
    mtu: int = Field(default=1450, ge=576, le=65000)
    """The largest IP packet sent. Larger TCP is segmented; the rest is fragmented or counted."""

    rules = (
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


class Toleration(Model):
    """A taint that core pods put up with, as in a pod."""

    key: LabelKey | None = None
    """The taint's key. If omitted, every taint."""
    operator: Literal["Equal", "Exists"] = "Equal"
    """Whether the taint's value must match."""
    value: LabelValue | None = None
    """The taint's value."""
    effect: Literal["NoSchedule", "PreferNoSchedule", "NoExecute"] | None = None
    """The taint's effect. If omitted, every effect."""
    toleration_seconds: int | None = Field(default=None, ge=0, le=1 << 31)
    """How long a NoExecute taint is put up with."""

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
    """The mean frame size in bytes, which turns bytes into packets and back."""
    cpu_policy: Literal["Exclusive", "Shared"] = "Exclusive"
    """Exclusive core pods are Guaranteed, so that a static CPU manager pins them."""
    cpus_per_core: int = Field(default=1, ge=1, le=MOST_CPUS)
    """The CPUs of each Exclusive core pod. Nodes with full-pcpus-only need whole physical cores."""
    elements: list[Element] = Field(min_length=1, max_length=64)
    """In the order that frames from the ingress pass them. Frames from the egress go backwards."""
    ingress: Port = Port()
    """The port before the first element. With no kind given it is VXLAN with VNI 1."""
    egress: Port = Port()
    """The port after the last element. With no kind given it is VXLAN with VNI 1."""
    image: Annotated[str, Text("[!-~]+", 512, "must be an image reference")] | None = None
    """The image of the core pods. If omitted, the operator's."""
    node_selector: dict[str, LabelValue] | None = Field(default=None, max_length=32)
    """The labels that a core pod's node must have."""
    tolerations: list[Toleration] | None = Field(default=None, max_length=32)
    """The taints that core pods put up with."""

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
    """Network functions in a row, packed onto CPU cores, between two ports."""

    api_version: Literal["coco-sfc.io/v1alpha1"]
    kind: Literal["ServiceChain"]
    metadata: Metadata
    spec: ChainSpec
    status: Any = Field(default=None, exclude=True)
