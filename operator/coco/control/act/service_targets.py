"""Works out which cores the Service of each VXLAN, NSH or pods port must send to."""

from collections.abc import Mapping

from coco.control.backend import PortName, ServiceTarget
from coco.control.layout import ChainEntry, Layout, Live
from coco_elements.protocol import pod_tunnel
from coco_elements.protocol.plan import EGRESS, GPE_PORT, VXLAN_PORT, UdpPlan
from coco_elements.protocol.report import CoreReport

_SERVICE_PORTS = {"vxlan": VXLAN_PORT, "nsh": GPE_PORT, "pods": pod_tunnel.PORT}


def _receiving(name: str, entry: ChainEntry, reports: Mapping[str, CoreReport]) -> Live | None:
    """In a handover, the old route keeps the traffic until a core has switched to the new one."""
    if not entry.live or not entry.previous:
        return entry.live
    chains = (reports[core].chains.get(name) for core in entry.running_cores if core in reports)
    switched = any(chain and chain.epoch == entry.live.route.epoch for chain in chains)
    return entry.live if switched else entry.previous


def service_targets(
    layout: Layout, reports: Mapping[str, CoreReport]
) -> dict[PortName, ServiceTarget]:
    """A port has a Service if either the running or the wanted version of its chain needs one."""
    targets = {}
    for name, entry in layout.chains.items():
        live = _receiving(name, entry, reports)
        stages = {stage.name: stage for stage in live.route.stages} if live else {}
        for step in (*(live.placed.chain.steps if live else ()), *entry.wanted.chain.steps):
            if step.service_type:
                stage = stages.get(step.name)
                owners = stage.owners if stage and isinstance(stage.work, UdpPlan) else ()
                targets[PortName(name, step.name)] = ServiceTarget(
                    service_type=step.service_type,
                    service_port=_SERVICE_PORTS[step.work.kind],
                    listen_port=entry.listen_port + (step.name == EGRESS),
                    cores=frozenset(owners),
                )
    return targets
