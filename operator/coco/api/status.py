"""What the operator says of a chain."""

from typing import Literal, NamedTuple

from pydantic import ConfigDict, Field

from coco.api.schema import Model


class Problem(NamedTuple):
    """Why something is not as asked. It ends up in a condition and an Event."""

    reason: str
    message: str
    field: tuple[str | int, ...] = ()  # where in the resource the cause is

    @classmethod
    def from_bug(cls, reason: str, bug: Exception) -> "Problem":
        """Describes an exception that no input should have caused. The caller logs it."""
        return cls(reason, f"a bug in coco-sfc, see the operator's log: {bug!r}"[:500])


class _Status(Model):
    model_config = ConfigDict(validate_by_name=True)


class Condition(_Status):
    """One aspect of the chain's state."""

    type: str
    """Ready, Reconciling, Stalled, or a remark such as Pinned, Scalable or Profiled."""
    status: Literal["True", "False", "Unknown"]
    """Whether it holds."""
    reason: str
    """The cause, in one word."""
    message: str = ""
    """The cause, in full."""
    observed_generation: int | None = None
    """The generation that it is about."""
    last_transition_time: str | None = Field(
        default=None, json_schema_extra={"format": "date-time"}
    )
    """When its status last changed."""


class Endpoint(_Status):
    """Where peers send. It stays while the chain lives."""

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
    """The CPUs that the pod really has, such as 1 or 0-3."""
    cpu_limit: str
    """The part of the core that it may use while others wait, in millicores."""


class ChainStatus(_Status):
    """What runs, and where."""

    # Flux takes a missing status for a healthy one, but waits while this differs.
    observed_generation: int = -1
    """The generation that this status is about."""
    conditions: list[Condition] | None = Field(
        default=None,
        json_schema_extra={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["type"]},
    )
    """Ready, Reconciling and Stalled are always there."""
    cores: int | None = None
    """The number of cores that the chain runs on."""
    ingress: Endpoint | None = None
    egress: Endpoint | None = None
    elements: list[Replica] | None = None
    """One entry for each replica."""

    def condition(self, kind: str) -> Condition | None:
        return next((c for c in self.conditions or () if c.type == kind), None)

    def holds(self, kind: str) -> bool:
        return any(c.type == kind and c.status == "True" for c in self.conditions or ())
