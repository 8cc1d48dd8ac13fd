"""Show which elements would share which core."""

import argparse
from typing import Any

from coco.cli import common
from coco.placement import graph
from coco.placement.model import NoRoom
from coco.placement.task import Task, members


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_manifests(parser)
    common.add_placement(parser)
    add = parser.add_argument
    add("--strategy", choices=["coco", "greedy", "random"], default="coco")
    add("--seed", type=int, default=0, help="of the random strategy")
    add(
        "--time-limit",
        type=common.number(float, 0.01),
        default=10,
        metavar="S",
        help="the solver's seconds for each namespace (default 10)",
    )


def _plan(arguments: argparse.Namespace) -> dict[str, Any]:
    from coco.placement import placer  # Only this verb pays for loading the solver.

    model, seconds = common.cost_model(arguments), arguments.time_limit
    cores: list[dict[str, Any]] = []
    placements = []
    for namespace, requests in common.read_manifests(arguments.files).requests.items():
        try:
            processing = graph.build((r.chain for r in requests.values() if r.chain), model)
            task = Task(processing, model.capacity, arguments.cores)
            if arguments.strategy == "coco":
                placement = placer.place(task, seconds)
            else:
                placement = placer.place_by_baseline(
                    task, arguments.strategy, arguments.seed, seconds
                )
        except NoRoom as error:
            raise common.Failure(common.CANNOT_SERVE, f"namespace {namespace}: {error}") from None
        placements.append(placement)
        for group in members(placement.cores).values():
            nodes = [processing.nodes[index] for index in sorted(group)]
            core = {
                "name": f"core-{len(cores) + 1}",
                "namespace": namespace,
                "load": round(processing.load(group), 6),
                "elements": [node.title for node in nodes if not node.is_port],
                "ports": [node.title for node in nodes if node.is_port],
            }
            cores.append(core)
    return {
        "cores": cores,
        "crossingMBps": round(sum(placement.crossing for placement in placements), 6),
        "lowerBoundMBps": round(sum(placement.lower_bound for placement in placements), 6),
        "optimal": all(placement.optimal for placement in placements),
    }


def execute(arguments: argparse.Namespace) -> None:
    plan = _plan(arguments)
    if arguments.output == "json":
        common.print_json(plan)
        return
    table = common.table("CORE", "NAMESPACE", ">LOAD", "ELEMENTS", "PORTS")
    for core in plan["cores"]:
        names = (", ".join(core[kind]) for kind in ("elements", "ports"))
        table.add_row(core["name"], core["namespace"], f"{core['load']:.0%}", *names)
    common.console().print(table)
    bound = f"the optimum is at least {plan['lowerBoundMBps']:g} MB/s"
    print(
        f"\n{plan['crossingMBps']:g} MB/s cross cores ({'optimal' if plan['optimal'] else bound})"
    )
