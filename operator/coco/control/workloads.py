"""The pods that chains can select, and what has been decided about them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple


class Workload(NamedTuple):
    """A pod of the namespace that has not ended."""

    name: str
    uid: str
    labels: frozenset[tuple[str, str]] = frozenset()
    node: str | None = None
    node_address: str | None = None
    address: str | None = None
    ipv6_address: str | None = None
    probe_ports: tuple[int, ...] = ()
    running: bool = False
    host_network: bool = False
    is_core: bool = False
    # A gate is the init container that waits until the pod is attached. It reads a label, which
    # has the `onFailure` of the chain to wait for.
    has_gate: bool = False
    gate_label: str | None = None


class SetName(NamedTuple):
    """Identifies an AttachmentSet."""

    chain: str
    node: str


class PodNotice(NamedTuple):
    """Something to tell the users of a chain, once, about a pod that its selector matches."""

    chain: str
    pod_uid: str
    reason: str
    message: str


@dataclass(frozen=True)
class Selection:
    pods: Mapping[str, tuple[Workload, ...]] = field(default_factory=dict)  # by chain
    notices: tuple[PodNotice, ...] = ()
    gate_labels: Mapping[str, str | None] = field(default_factory=dict)  # to change, by pod name
