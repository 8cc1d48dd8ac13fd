"""The status that the operator writes to a `ServiceChain`."""

from typing import Literal, NamedTuple

from pydantic import ConfigDict, Field

from coco.api.schema import Model


class Problem(NamedTuple):
    """A fault to tell the user about. It ends up in a condition and an Event."""

    reason: str
    message: str
    field: tuple[str | int, ...] = ()  # the path of the field that causes it

    @classmethod
    def from_bug(cls, reason: str, bug: Exception) -> "Problem":
        """Describes an exception that no input should have caused. The caller logs it."""
        return cls(reason, f"a bug in coco-sfc, see the operator's log: {bug!r}"[:500])


class _Status(Model):
    model_config = ConfigDict(validate_by_name=True)


class Condition(_Status):
    """One aspect of the chain's state."""

    type: str
    """Ready, Reconciling, Stalled, or a further one such as Pinned, Scalable or Profiled."""
    status: Literal["True", "False", "Unknown"]
    """Whether the condition holds."""
    reason: str
    """The cause, as one CamelCase word."""
    message: str = ""
    """The cause, for a person to read."""
    observed_generation: int | None = None
    """The generation of the chain that the condition describes."""
    last_transition_time: str | None = Field(
        default=None, json_schema_extra={"format": "date-time"}
    )
    """When its status last changed."""


class Endpoint(_Status):
    """Where peers send their packets. It does not change while the chain exists."""

    address: str
    """The Service's cluster address, or its load balancer's once it has one."""
    port: int
    """The UDP port."""
    node_port: int | None = None
    """The UDP port on every node, for NodePort and LoadBalancer."""


class Replica(_Status):
    """Where one replica of an element runs."""

    name: str
    """The element's name in this chain."""
    core: str
    """The core pod."""
    node: str | None = None
    """The pod's node."""
    cpus: str | None = None
    """The CPUs that the pod runs on, such as 1 or 0-3."""
    cpu_limit: str
    """The CPU that the replica may use while others on the core have work, in millicores."""


class InterfaceStatus(_Status):
    """How an interface port exchanges frames with the kernel."""

    name: str
    """The interface's name."""
    mode: str
    """The way of receiving that is in use, which is PacketRing or XDP."""
    message: str | None = None
    """Why that is not the mode that the port asks for."""


class PodCounts(_Status):
    """The pods of a chain that has a pods port."""

    selected: int
    """The pods that the chain holds and that have an address."""
    attached: int
    """Those of them whose traffic is steered through the chain."""


class ChainStatus(_Status):
    """The chain's state, and where its elements run."""

    # Flux treats a missing status as healthy, but waits while this differs from the generation.
    observed_generation: int = -1
    """The generation of the chain that this status describes."""
    conditions: list[Condition] | None = Field(
        default=None,
        json_schema_extra={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["type"]},
    )
    """The chain's conditions. Ready, Reconciling and Stalled are always present."""
    cores: int | None = None
    """The number of cores that the chain runs on."""
    ingress: Endpoint | None = None
    egress: Endpoint | None = None
    elements: list[Replica] | None = None
    """One entry for each replica."""
    interfaces: list[InterfaceStatus] | None = None
    """One entry for each interface port that is open."""
    pods: PodCounts | None = None
    attached_pods: list[str] | None = None
    """The names of the attached pods."""

    def condition(self, kind: str) -> Condition | None:
        return next((c for c in self.conditions or () if c.type == kind), None)

    def holds(self, kind: str) -> bool:
        return any(c.type == kind and c.status == "True" for c in self.conditions or ())
