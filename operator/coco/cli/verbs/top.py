"""Show a cluster's cores live: rates, CPU, limits, buffers and drops."""

import argparse
import sys
import time
from collections.abc import Iterator
from typing import Any

from rich.console import Group
from rich.live import Live
from rich.text import Text

from coco.cli import flags
from coco.cli.inputs import kubectl
from coco.cli.views import terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kubectl.add_arguments(parser)
    flags.add_output(parser)
    add = parser.add_argument
    add(
        "--interval",
        type=flags.number(float, 0.1),
        default=2,
        metavar="S",
        help="the seconds between readings (default 2)",
    )
    add(
        "--once",
        action="store_true",
        help="print one reading and exit, as it does when the output is not a terminal",
    )


def _readings(arguments: argparse.Namespace) -> Iterator[list[dict[str, Any]]]:
    from coco.cli.inputs import core_metrics  # The metrics parser is slow to import.

    before = core_metrics.take(arguments)
    while True:
        time.sleep(arguments.interval)
        after = core_metrics.take(arguments)
        yield core_metrics.rates(before, after, kubectl.chains(arguments))
        before = after


def _screen(cores: list[dict[str, Any]]) -> Group:
    summary = terminal.table("NAMESPACE", "CORE", "NODE", ">BUSY", "")
    headers = "CORE", "CHAIN", "STAGE", ">KPPS", ">MB/S", ">CPU", ">LIMIT", ">QUEUED", ">BUFFER"
    stages = terminal.table(*headers, "DROPS/S (IN ALL)")
    for core in cores:
        busy = "-" if core["busy"] is None else f"{core['busy']:.0%}"
        summary.add_row(core["namespace"], core["name"], core["node"] or "-", busy, core["error"])
        for stage in core["stages"]:
            drops = (
                f"{reason} {stage['dropsPerSecond'][reason]:,.0f} ({count:,})"
                for reason, count in stage["drops"].items()
            )
            stages.add_row(
                core["name"],
                stage["chain"],
                stage["name"].removeprefix(":"),
                f"{stage['pps'] / 1e3:,.1f}",
                f"{stage['MBps']:,.1f}",
                f"{stage['cpu'] * 1000:.0f}m",
                stage["cpuLimit"] or "-",
                f"{stage['queued']:,}",
                f"{stage['bufferFill']:.0%}",
                terminal.printable(", ".join(drops)) or "-",
            )
    return Group(summary, Text(), stages) if cores else Group(Text("No core runs here."))


def execute(arguments: argparse.Namespace) -> None:
    readings, console = _readings(arguments), terminal.console()
    if arguments.output == "json":
        terminal.print_json({"cores": next(readings)})
    elif arguments.once or not sys.stdout.isatty():
        console.print(_screen(next(readings)))
    else:
        with Live(Text("Reading the cores..."), console=console, auto_refresh=False) as live:
            for cores in readings:
                live.update(_screen(cores), refresh=True)
