"""Keeps a chain off cores whose image lacks a feature that the chain uses.

Such a core would ignore the settings that it does not know, or refuse the chain's config.
"""

import json
from collections.abc import Iterable, Mapping
from functools import lru_cache

from coco.api.status import Problem
from coco.control.layout import Layout
from coco.control.steps import Observation
from coco.manifests.resolve import Chain, Request
from coco.placement.assignment import cores_of
from coco_elements import features
from coco_elements.protocol.plan import ElementPlan, pod_of
from coco_elements.registry import BUILTIN

UNSUPPORTED = "UnsupportedByImage"


def hold_back(layout: Layout, observation: Observation) -> Mapping[str, Request]:
    """The requests, less the changes that the existing cores of their pool could not run.

    The last good version of such a chain stays, and so goes on being scaled and repaired.
    """
    if not (older := _older_cores(layout, observation)):
        return observation.requests
    requests = dict(observation.requests)
    for name, request in observation.requests.items():
        chain, entry = request.chain, layout.chains.get(name)
        if chain and not (entry and entry.wanted.chain == chain):
            cores = (core for core in older if layout.pools[core] == chain.pool)
            if problem := _problem(chain, request.configs, cores, observation):
                requests[name] = request._replace(chain=None, problems=(problem,))
    return requests


def check(
    layout: Layout, configs: Mapping[str, str], observation: Observation
) -> dict[str, Problem]:
    """The chains that were admitted before their cores had started and listed their features."""
    older, problems = _older_cores(layout, observation), {}
    for name, entry in layout.chains.items() if older else ():
        cores = cores_of(entry.wanted.shares) & older
        if problem := _problem(entry.wanted.chain, configs, cores, observation):
            problems[name] = problem
    return problems


def _older_cores(layout: Layout, observation: Observation) -> set[str]:
    known = observation.features
    return {core for core in known if core in layout.pools and features.ADDED - known[core]}


@lru_cache(maxsize=256)
def _used(kind: str, settings: str) -> frozenset[str]:
    return frozenset(features.used_by(kind, json.loads(settings)))


def _needed(chain: Chain, configs: Mapping[str, str]) -> set[str]:
    """A plug-in comes with its image, so its config is for the core alone to judge."""
    used: set[str] = set()
    for work in (step.work for step in chain.steps):
        if not isinstance(work, ElementPlan):
            used |= _used(work.kind, work.model_dump_json(exclude_defaults=True))
        elif work.type in BUILTIN:
            used |= _used(work.type, configs.get(work.config, "{}"))
    return used & features.ADDED


def _problem(
    chain: Chain, configs: Mapping[str, str], cores: Iterable[str], observation: Observation
) -> Problem | None:
    if not (cores := sorted(cores)):
        return None
    needed = _needed(chain, configs)
    for core in cores:
        if missing := ", ".join(sorted(needed - observation.features[core])):
            lack = f"the image of core {pod_of(core)} does not support {missing}"
            if observation.cores[core].outdated and not chain.pool.image:
                return Problem("Updating", f"{lack}; the change waits for that core's upgrade")
            advice = "rebuild the image on the operator's version, or do without"
            return Problem(UNSUPPORTED, f"{lack}; {advice}")
    return None
