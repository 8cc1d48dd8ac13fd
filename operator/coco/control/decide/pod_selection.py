"""Decides which chain each pod is attached to."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from coco.api.pods import Pods
from coco.control.layout import Layout
from coco.control.workloads import PodNotice, Selection, Workload
from coco.manifests.resolve import Request
from coco_elements.protocol.plan import MOST_PODS

PASSED_OVER, NO_GATE = "PodPassedOver", "PodWithoutGate"


class Claim(NamedTuple):
    chain: str
    pods: Pods
    admitted: bool  # A chain that is not holds no pod, but keeps the gates of new ones closed.


def claims(layout: Layout, requests: Mapping[str, Request]) -> list[Claim]:
    """Oldest first. While an edit is refused, the last good version keeps its pods."""
    found = []
    for name, request in requests.items():
        running = layout.chains[name].wanted.chain.pods if name in layout.chains else None
        if running:
            found.append(Claim(name, running, admitted=True))
        if request.pods and request.pods != running:
            found.append(Claim(name, request.pods, admitted=False))
    return found


def _why_not(pod: Workload) -> str | None:
    if pod.is_core:
        return "it is a core"
    if pod.host_network:
        return "it uses its node's network"
    if pod.ipv6_address and not pod.address:
        return "it has no IPv4 address, which its tunnel needs"
    return None


def select(claimed: Sequence[Claim], workloads: Mapping[str, Workload]) -> Selection:
    """A pod goes to the oldest chain that selects it, as soon as it has an address."""
    held: dict[str, list[Workload]] = {claim.chain: [] for claim in claimed if claim.admitted}
    notices, gate_labels = [], {}
    for pod in sorted(workloads.values(), key=lambda pod: (not pod.running, pod.name)):
        labels, why_not = dict(pod.labels), _why_not(pod)
        matching = [claim for claim in claimed if claim.pods.selector.matches(labels)]
        matching.sort(key=lambda claim: not claim.admitted)
        label = matching[0].pods.on_failure if matching and not why_not else None
        if label != pod.gate_label and (pod.has_gate or not label):
            gate_labels[pod.name] = label
        for chain in (claim.chain for claim in matching if claim.admitted):
            if not why_not and len(held[chain]) >= MOST_PODS:
                why_not = f"chain {chain} already has {MOST_PODS} pods, which is the limit"
            if why_not:
                text = f"pod {pod.name} is not attached: {why_not}"
                notices.append(PodNotice(chain, pod.uid, PASSED_OVER, text))
                continue
            why_not = f"the older chain {chain} holds it"
            if pod.address and pod.node:
                held[chain].append(pod)
            if not pod.has_gate:
                text = f"pod {pod.name} has no gate, so after a restart of its node it would run "
                text += "before it is attached again; a pod that is created now gets one"
                notices.append(PodNotice(chain, pod.uid, NO_GATE, text))
    pods = {chain: tuple(sorted(found, key=lambda pod: pod.name)) for chain, found in held.items()}
    return Selection(pods, tuple(notices), gate_labels)


class PodSelector:
    """Keeps the last result, since most passes find neither pods nor selectors changed."""

    def __init__(self) -> None:
        self._input: object = None
        self._selection = Selection()

    def step(
        self, layout: Layout, requests: Mapping[str, Request], workloads: Mapping[str, Workload]
    ) -> Selection:
        claimed = claims(layout, requests)
        if (claimed, workloads) != self._input:
            self._input, self._selection = (claimed, workloads), select(claimed, workloads)
        return self._selection
