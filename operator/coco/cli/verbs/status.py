"""Show where a cluster's elements run, and why a chain is not Ready."""

import argparse
from collections.abc import Iterator

from coco.cli import flags
from coco.cli.inputs import kubectl
from coco.cli.views import terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kubectl.add_arguments(parser)
    flags.add_output(parser)


def _lines(chain: kubectl.ClusterChain) -> Iterator[str]:
    ready, status = chain.ready, chain.status
    verdict = "Ready" if ready.status == "True" else f"not Ready: {ready.reason}: {ready.message}"
    yield f"{chain.namespace}/{chain.name} ({chain.spec['throughput']}): {verdict}"
    for condition in status.conditions or ():
        repeats_ready = condition.type in ("Ready", "Reconciling", "Stalled")
        if condition.status == "False" and not repeats_ready:
            yield f"not {condition.type}: {condition.reason}: {condition.message}"
    for side, endpoint in (("ingress", status.ingress), ("egress", status.egress)):
        if endpoint:
            node_port = f", node port {endpoint.node_port}" if endpoint.node_port else ""
            yield f"{side}: {endpoint.address} port {endpoint.port}{node_port}"
    if pods := status.pods:
        names = f": {', '.join(status.attached_pods)}" if status.attached_pods else ""
        yield f"pods: {pods.selected} selected, {pods.attached} attached{names}"


def execute(arguments: argparse.Namespace) -> None:
    chains = kubectl.chains(arguments)
    if arguments.output == "json":
        described = [
            {
                "namespace": chain.namespace,
                "name": chain.name,
                "ready": chain.ready.status == "True",
                "reason": chain.ready.reason,
                "message": chain.ready.message,
            }
            | chain.status.model_dump(exclude_none=True)
            for chain in chains
        ]
        terminal.print_json({"chains": described})
        return
    if not chains:
        print("There is no ServiceChain here.")
    for number, chain in enumerate(chains):
        print("\n" * bool(number) + "\n".join(map(terminal.printable, _lines(chain))))
        if replicas := chain.status.elements:
            rows = ((r.name, r.core, r.node or "-", r.cpus or "-", r.cpu_limit) for r in replicas)
            terminal.print_table(("ELEMENT", "CORE", "NODE", "CPUS", ">LIMIT"), rows)
