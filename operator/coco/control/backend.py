"""What the control loop needs from the place where cores run: a cluster, or this machine."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from coco.api.attachment_set import AttachmentSet, AttachmentSetSpec
from coco.api.status import ChainStatus, Endpoint, Problem
from coco.control.layout import Layout
from coco.control.workloads import PodNotice, SetName, Workload
from coco.manifests.resolve import Pool, Request
from coco.scaling.events import Event
from coco.scaling.pod_size import PodSize
from coco_elements.protocol.plan import CorePlan, Peer

# The reason for a core that waits only because every node that would do is full.
NO_CAPACITY = "InsufficientCPU"
# And for one that the namespace's quota, or its core budget, has no room for.
NO_QUOTA = "QuotaExceeded"


class CoreState(NamedTuple):
    """What is known of a core's pod or process without asking the core itself."""

    control: Peer | None = None
    link: Peer | None = None
    node: str | None = None
    ready: bool = False  # Services send to it
    problem: Problem | None = None
    unresized: Problem | None = None  # why it has less CPU than was asked for
    leaving: str | None = None  # why it must go, though it may still serve
    outdated: bool = False  # it was made with another image or other settings


class NamespaceState(NamedTuple):
    """The chains that users ask for, the cores that exist, and how many there may be."""

    requests: Mapping[str, Request]  # oldest first
    cores: Mapping[str, CoreState]
    budget: int | None = None
    budget_source: str | None = None
    workloads: Mapping[str, Workload] = {}  # by uid; empty unless a chain has a use for them
    attachment_sets: Mapping[SetName, AttachmentSet] = {}


class PortName(NamedTuple):
    chain: str
    step: str


class ServiceTarget(NamedTuple):
    """The Service that one port needs."""

    service_type: str
    service_port: int
    listen_port: int
    cores: frozenset[str]  # that peers' packets are to reach


class Backend(Protocol):
    """One namespace. Calling a method again with the same arguments changes nothing."""

    async def observe(self) -> NamespaceState: ...

    async def load(self) -> tuple[Layout, dict[str, str]]:
        """The stored layout, or an empty one, and its configs by digest."""

    async def store(self, layout: Layout, configs: Mapping[str, str]) -> None: ...

    def token(self, pool: Pool) -> str:
        """The secret with which the operator and the cores of this pool authenticate."""

    def tunnel_key(self, claim: str) -> str:
        """The secret of the pod's tunnel that this text identifies."""

    def term(self) -> int:
        """Rises with each new leader. Raises if this process no longer is the leader."""

    async def ensure_cores(
        self, layout: Layout, plans: Mapping[str, CorePlan], sizes: Mapping[str, PodSize]
    ) -> dict[str, Problem]:
        """Creates these cores and resizes Shared ones. Returns why any could not be created."""

    async def expose(
        self, layout: Layout, ports: Mapping[PortName, ServiceTarget]
    ) -> dict[PortName, Endpoint | Problem]:
        """Gives each of these ports a stable address, and removes those of all other ports."""

    async def attach(
        self,
        layout: Layout,
        sets: Mapping[SetName, AttachmentSetSpec],
        gate_labels: Mapping[str, str | None],
    ) -> dict[str, Problem]:
        """Gives the node agents these sets and no others, and changes these pods' gate labels.

        Returns why a set could not be given, by chain.
        """

    async def remove_unused(self, layout: Layout) -> None:
        """Removes the cores that the layout lacks."""

    async def record(self, event: Event) -> None:
        """Tells users of a move or a replacement."""

    async def notify(self, notices: Sequence[PodNotice]) -> None:
        """Tells users of those among these notices that they have not been told of."""

    async def publish(self, statuses: Mapping[str, ChainStatus]) -> None: ...
