"""Resolves a chain's profiles and rules into one value that can be placed and run."""

import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Literal, NamedTuple

from pydantic import Field, ValidationError

from coco.api import costs
from coco.api.chain import (
    ChainSpec,
    Interface,
    ServiceChain,
    Toleration,
)
from coco.api.pods import Pods
from coco.api.profile import Cost, ElementProfile, ProfileSpec
from coco.api.schema import GROUP, LABEL_KEY
from coco.api.status import Problem
from coco.api.units import Load, parse_rate
from coco.manifests import null_fields, ports, rules_from, validation_errors
from coco_elements.protocol.plan import (
    COALESCE_MICROSECONDS,
    EGRESS,
    INGRESS,
    ElementPlan,
    PortPlan,
    Wire,
    Work,
    digest,
)
from coco_elements.registry import BUILTIN, plugins

PAUSE = f"{GROUP}/scaling-paused"


class Pool(Wire):
    """The settings of a core pod. Chains of a namespace share cores only if these are equal."""

    cpu_policy: Literal["Exclusive", "Shared"] = "Exclusive"
    cpus: int = 1  # of each pod
    image: str | None = None
    node_selector: tuple[tuple[str, str], ...] = ()
    tolerations: tuple[Toleration, ...] = ()
    # A pod cannot be given an interface later, so every core of the pool has them all.
    interfaces: tuple[Interface, ...] = ()

    @property
    def key(self) -> str:
        """Identifies the pool. Its cores share a token, so they can hand chains to each other."""
        return digest(self.model_dump_json())


class Step(Wire):
    """One stage of a chain, which is a port or an element, with its CPU cost."""

    name: str
    work: Work
    cost: Cost
    profile: str = ""
    shared: bool = False
    service_type: str | None = None

    @property
    def is_port(self) -> bool:
        return not isinstance(self.work, ElementPlan)


class Chain(Wire):
    """A resolved ServiceChain. Its steps run from the ingress port to the egress port."""

    name: str
    uid: str = ""
    load: Load
    pool: Pool = Pool()
    steps: tuple[Step, ...]
    # It is not part of the route, so selecting other pods takes no handover.
    pods: Pods | None = Field(default=None, exclude_if=lambda pods: pods is None)
    coalesce_microseconds: int = Field(
        default=COALESCE_MICROSECONDS, exclude_if=lambda value: value == COALESCE_MICROSECONDS
    )

    def instance_name(self, step: Step) -> str:
        """Returns the name that identifies the step's element or port in the whole namespace.

        It is like `web/log` or `web:ingress`. A shared element has its bare name, which is the same
        in all its chains.
        """
        return step.work.name if isinstance(step.work, ElementPlan) else f"{self.name}{step.name}"

    @property
    def placement_inputs(self) -> object:
        """Everything that placement depends on. While it is unchanged, the chain need not move."""
        return self.load, self.pool, [(self.instance_name(step), step.cost) for step in self.steps]


class Request(NamedTuple):
    """What one ServiceChain asks for: a chain and its configs by digest, or else its problems."""

    uid: str
    generation: int
    chain: Chain | None = None
    configs: Mapping[str, str] = {}
    problems: tuple[Problem, ...] = ()
    paused: bool = False  # whether scaling is paused
    pods: Pods | None = None  # the pods that it selects, even if it has problems
    warnings: tuple[Problem, ...] = ()  # These do not keep it from running.


def port_step(name: str, plan: PortPlan, service_type: str | None = None) -> Step:
    return Step(name=name, work=plan, cost=costs.PORTS[plan.kind], service_type=service_type)


@lru_cache(maxsize=256)
def config_problems(kind: str, config: str) -> list[Problem]:
    """Validates an element's config, which is given as JSON."""
    if kind not in BUILTIN:
        return []  # Only a core loads a plug-in, so the core checks its config.
    try:
        BUILTIN[kind].config.model_validate_json(config)
    except ValidationError as error:
        return validation_errors.problems(error, "InvalidConfig")
    return []


def _profile(
    name: str, profiles: Mapping[str, ElementProfile | Problem], image: str | None
) -> ProfileSpec | Problem:
    known = ", ".join(sorted(BUILTIN))
    if (profile := profiles.get(name)) is None:
        if name in BUILTIN:
            return ProfileSpec(type=name)
        message = f"there is no ElementProfile {name} here, nor a built-in type ({known})"
        return Problem("ProfileNotFound", message)
    if isinstance(profile, Problem):
        return Problem("InvalidProfile", f"ElementProfile {name} is invalid: {profile.message}")
    if (kind := profile.spec.type) not in BUILTIN and kind not in plugins() and not image:
        message = f"ElementProfile {name} has the type {kind}, not one of {known}"
        return Problem("UnknownType", f"{message}; a plug-in needs the chain's image")
    if kind not in BUILTIN and not profile.spec.cpu:
        message = f"ElementProfile {name} needs cpu, since {kind} is a plug-in: see coco profile"
        return Problem("InvalidProfile", message)
    return profile.spec


def _pool(spec: ChainSpec) -> Pool:
    ends = spec.ingress, spec.egress
    return Pool(
        cpu_policy=spec.cpu_policy,
        cpus=spec.cpus_per_core,
        image=spec.image,
        node_selector=tuple(sorted((spec.node_selector or {}).items())),
        tolerations=tuple(sorted(set(spec.tolerations or ()), key=repr)),
        interfaces=tuple(sorted({p.interface for p in ends if p.interface}, key=repr)),
    )


def resolve(
    resource: ServiceChain,
    profiles: Mapping[str, ElementProfile | Problem],
    config_maps: rules_from.ConfigMapTexts | None = None,
) -> Request:
    """Resolves a chain against the profiles and ConfigMaps of its namespace."""
    spec, metadata = resource.spec, resource.metadata
    steps, configs, problems, nats = [], {}, [], []
    pause = metadata.annotations.get(PAUSE, "false")
    # A misspelt value pauses scaling too, since that is what its author meant to do.
    paused = pause.lower() != "false"
    if pause.lower() not in ("true", "false"):
        message = f'must be "true" or "false", not {pause[:40]!r}'
        problems.append(Problem("InvalidSpec", message, ("metadata", "annotations", PAUSE)))
    for key in spec.node_selector or ():
        try:
            LABEL_KEY.check(key)  # A schema cannot constrain the keys of a map.
        except ValueError as error:
            problems.append(Problem("InvalidSpec", str(error), ("spec", "nodeSelector", key)))
    problems += ports.problems(spec)
    for index, element in enumerate(spec.elements):
        at = "spec", "elements", index
        profile = _profile(element.profile, profiles, spec.image)
        if isinstance(profile, Problem):
            problems.append(profile._replace(field=(*at, "profile")))
            continue
        settings = rules_from.fill_in(null_fields.remove(element.config or {}), config_maps or {})
        if isinstance(settings, Problem):
            problems.append(settings._replace(field=(*at, "config", *settings.field)))
            continue
        config = json.dumps(settings, sort_keys=True, default=repr)
        for problem in config_problems(profile.type, config):
            problems.append(problem._replace(field=(*at, "config", *problem.field)))
        configs[digest(config)] = config
        if profile.type == "nat":
            nats.append((index, settings))
        instance = element.name if element.shared else f"{metadata.name}/{element.name}"
        step = Step(
            name=element.name,
            work=ElementPlan(name=instance, type=profile.type, config=digest(config)),
            cost=profile.cpu or costs.ELEMENTS[profile.type],
            profile=element.profile,
            shared=element.shared,
        )
        steps.append(step)
    pods = spec.ingress.pods
    problems += ports.nat_problems(spec, [index for index, _ in nats])
    warnings = tuple(
        warning
        for index, element in enumerate(spec.elements)
        for warning in null_fields.warnings(element.config, ("spec", "elements", index, "config"))
    )
    request = Request(
        metadata.uid, metadata.generation, paused=paused, pods=pods, warnings=warnings
    )
    if problems:
        return request._replace(problems=tuple(problems))
    ingress, egress = ports.plans(spec, nats[0][1].get("nextHop") if nats else None)
    chain = Chain(
        name=metadata.name,
        uid=metadata.uid,
        load=parse_rate(spec.throughput, spec.packet_size),
        pool=_pool(spec),
        steps=(port_step(INGRESS, *ingress), *steps, port_step(EGRESS, *egress)),
        pods=pods,
        coalesce_microseconds=spec.coalesce_microseconds,
    )
    return request._replace(chain=chain, configs=configs)
