"""Show which elements would share which core."""

import argparse
import time

from coco.cli import flags
from coco.cli.errors import CANNOT_SERVE, CommandError
from coco.cli.inputs.manifest_files import read_manifests
from coco.cli.views import terminal
from coco.placement import graph
from coco.placement.cost_model import NoRoom
from coco.placement.problem import PlacementProblem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_manifests(parser, "svg")
    flags.add_placement(parser)
    add = parser.add_argument
    add(
        "--strategy",
        choices=["coco", "greedy", "random"],
        default="coco",
        help="the placer, or one of the paper's two baselines",
    )
    add("--seed", type=int, default=0, help="the seed of the random strategy")
    add(
        "--time-limit",
        type=flags.number(float, 0.01),
        default=10,
        metavar="S",
        help="the seconds that the solver may take for each namespace (default 10)",
    )
    add(
        "--hop-delay",
        type=flags.number(float, 0, 1000),
        default=1,
        metavar="MS",
        help="the delay of a hop between cores, for delayed bytes (default 1, as in the paper)",
    )


def execute(arguments: argparse.Namespace) -> None:
    # The solver is slow to import, so the other verbs do not load it.
    from coco.cli.views import plan_report, solver_progress
    from coco.placement import placer
    from coco.placement.solver.time_limit import TimeLimit

    model, report = flags.cost_model(arguments), plan_report.PlanReport(arguments.hop_delay / 1000)
    for namespace, requests in sorted(read_manifests(arguments.files).requests.items()):
        chains = [request.chain for request in requests.values() if request.chain]
        try:
            with solver_progress.shown(namespace) as listener:
                time_limit = TimeLimit(arguments.time_limit, time.monotonic, listener)
                problem = PlacementProblem(
                    graph.build(chains, model), model.capacity, arguments.cores
                )
                if arguments.strategy == "coco":
                    found = placer.place(problem, time_limit)
                else:
                    found = placer.place_by_baseline(
                        problem, arguments.strategy, arguments.seed, time_limit
                    )
        except NoRoom as error:
            raise CommandError(
                CANNOT_SERVE,
                f"namespace {namespace}: {error}",
                proven=error.proven,
                coresNeeded=error.least,
                coresEnough=error.enough,
            ) from None
        report.add(namespace, chains, problem, found)
    if arguments.output == "json":
        terminal.print_json(report.as_json())
    elif arguments.output == "svg":
        print(report.as_svg())
    else:
        report.print_tables()
