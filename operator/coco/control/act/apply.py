"""Carries out a decision. What is already as it should be is left alone."""

import time
from collections.abc import Mapping

from coco.api.status import Endpoint, Problem
from coco.control.act.attachments import pods_for_cores, sets_for_agents
from coco.control.act.core_plans import plans_for
from coco.control.act.service_targets import service_targets
from coco.control.backend import Backend, PortName
from coco.control.core_client import CoreClients
from coco.control.layout import Layout
from coco.control.observe.observer import core_problems
from coco.control.steps import Applied, Decision, Observation


async def apply(
    decision: Decision, observation: Observation, backend: Backend, cores: CoreClients
) -> Applied:
    """New cores are started before traffic is sent to them, and unused ones are removed last."""
    layout = decision.layout
    # It is stored before any core hears of it, so that the next leader never goes back on it.
    await backend.store(layout, decision.configs)

    addresses = {name: state.link for name, state in observation.cores.items() if state.link}
    plans = plans_for(layout, addresses, decision.cpu_limits)
    plans = {core: plans[core] for core in decision.startable}
    refused_cores = await backend.ensure_cores(layout, plans, decision.pod_sizes)
    pods = pods_for_cores(decision, observation, backend.tunnel_key)
    reports, errors = await cores.push(plans, decision.configs, pods)

    endpoints = await backend.expose(layout, service_targets(layout, reports))
    informed = {core: cores.has_pods(plans[core], pods) for core in plans.keys() & reports.keys()}
    sets = sets_for_agents(decision, observation, endpoints, informed, backend.tunnel_key)
    refused_sets = await backend.attach(layout, sets, decision.selection.gate_labels)

    await cores.dismiss_unused(layout)
    await backend.remove_unused(layout)
    return Applied(
        finished_at=time.monotonic(),
        reports=reports,
        core_problems=core_problems(observation.cores, errors) | refused_cores,
        refused_cores=refused_cores,
        endpoints=endpoints,
        exposed=_exposed(layout, endpoints),
        refused_sets=refused_sets,
        revisions={name: spec.steering.revision for name, spec in sets.items()},
    )


def _exposed(
    layout: Layout, endpoints: Mapping[PortName, Endpoint | Problem]
) -> frozenset[tuple[str, int]]:
    failed = {port.chain for port, result in endpoints.items() if isinstance(result, Problem)}
    return frozenset(
        (name, entry.live.route.epoch)
        for name, entry in layout.chains.items()
        if entry.live and not entry.previous and name not in failed
    )
