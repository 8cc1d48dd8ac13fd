"""Show which elements would share which core."""

import argparse
import time
from typing import TYPE_CHECKING

from coco.cli import flags
from coco.cli.errors import CANNOT_SERVE, CommandError
from coco.cli.inputs.manifest_files import read_manifests
from coco.cli.views import terminal
from coco.placement import graph
from coco.placement.cost_model import NoRoom
from coco.placement.problem import PlacementProblem

if TYPE_CHECKING:
    from coco.placement.placer import Placement
    from coco.placement.solver.time_limit import TimeLimit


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


def _place(
    problem: PlacementProblem, arguments: argparse.Namespace, time_limit: "TimeLimit"
) -> "Placement":
    from coco.placement import affinity, local_links, placer

    def solve(attempt: PlacementProblem) -> "Placement":
        if arguments.strategy == "coco":
            return placer.place(attempt, time_limit)
        return placer.place_by_baseline(attempt, arguments.strategy, arguments.seed, time_limit)

    return local_links.place(
        problem, solve, lambda found: affinity.pod_of_each_node(problem, found.cores)
    )


def execute(arguments: argparse.Namespace) -> None:
    # The solver is slow to import, so the other verbs do not load it.
    from coco.cli.views import plan_report, solver_progress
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
                found = _place(problem, arguments, time_limit)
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
