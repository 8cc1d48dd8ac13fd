"""Builds the NetworkPolicies that let pods' tunnels through the policies of a namespace's users.

A policy isolates every pod that it selects. So each of these selects only what a user's policy
selects, in the same directions, and isolates no pod that was not isolated before.
"""

from collections.abc import Iterable, Iterator

from coco.control.layout import Layout
from coco.kube.client.api import Object, is_managed
from coco.kube.resources import names, network_policy
from coco_elements.protocol import pod_tunnel
from coco_elements.protocol.plan import digest

_CORES = {"podSelector": network_policy.CORES}
_POD_PORT = [{"protocol": "UDP", "port": pod_tunnel.PORT}]


def build(layout: Layout, policies: Iterable[Object]) -> Iterator[Object]:
    if not (entries := [entry for entry in layout.chains.values() if entry.wanted.chain.pods]):
        return
    chain_ports = [
        {"protocol": "UDP", "port": entry.listen_port + side}
        for entry in entries
        for side, step in enumerate((entry.wanted.chain.steps[0], entry.wanted.chain.steps[-1]))
        if step.work.kind == "pods"
    ]

    def policy(name: str, selector: Object, rules: Object) -> Object:
        metadata = names.metadata(name, "policy", (entry.wanted.chain for entry in entries))
        types = [direction.title() for direction in rules]
        return {
            "metadata": metadata,
            "spec": {"podSelector": selector, "policyTypes": types} | rules,
        }

    for theirs in (item for item in policies if not is_managed(item["metadata"])):
        # The name changes with the policy, since a merge patch cannot replace a selector.
        metadata, spec = theirs["metadata"], theirs["spec"]
        suffix = digest(f"{metadata['uid']} {metadata['generation']}")[:12]
        selector, rules = spec.get("podSelector", {}), {}
        if "Ingress" in spec["policyTypes"]:
            rules["ingress"] = [{"from": [_CORES], "ports": _POD_PORT}]
        if "Egress" in spec["policyTypes"]:
            rules["egress"] = [{"to": [_CORES], "ports": chain_ports}]
            is_core = [
                {"key": key, "operator": "In", "values": [value]}
                for key, value in network_policy.CORES["matchLabels"].items()
            ]
            cores = selector | {"matchExpressions": selector.get("matchExpressions", []) + is_core}
            to_pods = {"to": [{"podSelector": {}}], "ports": _POD_PORT}
            links = {"to": [_CORES], "ports": network_policy.LINK_PORTS}
            yield policy(f"coco-tunnel-cores-{suffix}", cores, {"egress": [to_pods, links]})
        yield policy(f"coco-tunnel-{suffix}", selector, rules)
