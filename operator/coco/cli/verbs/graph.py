"""Draw a cluster's chains over their cores, as SVG on standard output."""

import argparse

from coco.cli.inputs import kubectl
from coco.cli.views import chain_graph


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kubectl.add_arguments(parser)
    parser.add_argument("-o", "--output", choices=["svg"], default="svg")


def execute(arguments: argparse.Namespace) -> None:
    chains, core_rows, routes = kubectl.chains(arguments), {}, []
    for chain in chains:
        shared = {element["name"] for element in chain.spec["elements"] if element.get("shared")}
        steps: dict[str, dict[chain_graph.ReplicaBox, None]] = {}
        for replica in chain.status.elements or ():
            row = f"{chain.namespace}/{replica.core}" if arguments.all_namespaces else replica.core
            core_rows[row] = chain_graph.CoreRow(row, replica.node or "not scheduled")
            label = replica.name if replica.name in shared else f"{chain.name}/{replica.name}"
            steps.setdefault(replica.name, {})[chain_graph.ReplicaBox(row, label)] = None
        routes.append(chain_graph.Route(chain.name, [list(step) for step in steps.values()]))
    ready = sum(chain.ready.status == "True" for chain in chains)
    print(
        chain_graph.draw(
            f"{ready} of {len(chains)} chains are Ready", list(core_rows.values()), routes
        )
    )
