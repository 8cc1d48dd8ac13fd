"""The values that one step of the control loop hands to the next."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from coco.api.attachment_set import AttachmentSet
from coco.api.status import Endpoint, Problem
from coco.control.backend import CoreState, PortName
from coco.control.layout import Layout
from coco.control.workloads import Selection, SetName, Workload
from coco.manifests.resolve import Request
from coco.scaling.cpu_limits import Limits
from coco.scaling.events import Event
from coco.scaling.load.readings import Reading
from coco.scaling.pod_size import PodSize
from coco_elements.protocol.report import CoreReport


@dataclass(frozen=True)
class Observation:
    """What users ask for, and what runs. Mappings are by core unless they say otherwise."""

    now: float
    requests: Mapping[str, Request]  # by chain, oldest first
    cores: Mapping[str, CoreState]
    budget: int | None = None
    budget_source: str | None = None
    reports: Mapping[str, CoreReport] = field(default_factory=dict)  # of the cores that answer
    features: Mapping[str, frozenset[str]] = field(default_factory=dict)  # beyond version 1
    core_problems: Mapping[str, Problem] = field(default_factory=dict)
    readings: Mapping[str, Reading] = field(default_factory=dict)
    prometheus_problems: Mapping[str, Problem] = field(default_factory=dict)
    no_capacity: Collection[str] = ()  # cores for which no node has had a free CPU for a while
    relayed: Collection[str] = ()  # chains whose Services have had time to follow their ports
    workloads: Mapping[str, Workload] = field(default_factory=dict)  # by uid
    attachment_sets: Mapping[SetName, AttachmentSet] = field(default_factory=dict)


@dataclass(frozen=True)
class Decision:
    """What is to run, and what users are to be told of it."""

    layout: Layout
    configs: Mapping[str, str]  # the JSON of the layout's configs, by digest
    startable: Collection[str] = ()  # the layout's cores that the budget has room for now
    cpu_limits: Limits = field(default_factory=dict)
    pod_sizes: Mapping[str, PodSize] = field(default_factory=dict)  # of Shared cores
    refused: Mapping[str, Problem] = field(default_factory=dict)  # by chain
    pending: Collection[str] = ()  # chains that are still being placed
    placing_seconds: float | None = None  # how long the placer has been at work, if it is
    # By chain and condition type: why a condition such as Scalable does not hold.
    warnings: Mapping[str, Mapping[str, Problem]] = field(default_factory=dict)
    events: tuple[Event, ...] = ()  # that have not been recorded yet
    has_traffic: bool = False
    selection: Selection = field(default_factory=Selection)


@dataclass(frozen=True)
class Applied:
    """How carrying out a decision went."""

    finished_at: float = 0
    reports: Mapping[str, CoreReport] = field(default_factory=dict)  # after plans were pushed
    core_problems: Mapping[str, Problem] = field(default_factory=dict)  # the same
    refused_cores: Mapping[str, Problem] = field(default_factory=dict)  # not created, and why
    endpoints: Mapping[PortName, Endpoint | Problem] = field(default_factory=dict)
    # The chains, with the epoch of their route, whose Services select that route's pods alone.
    exposed: frozenset[tuple[str, int]] = frozenset()
    refused_sets: Mapping[str, Problem] = field(default_factory=dict)  # by chain
    revisions: Mapping[SetName, str] = field(default_factory=dict)  # of what the agents were given
