"""Drives a local run, and shows its placement and rates as it goes."""

import argparse
import asyncio
import signal
import time
from collections.abc import Mapping

from rich.console import Console
from rich.live import Live
from rich.table import Table

from coco.api import costs
from coco.cli import flags
from coco.cli.errors import CANNOT_SERVE, CommandError
from coco.cli.views import terminal
from coco.cli.views.progress import load_kernels
from coco.control.report.chain_status import cpu_list
from coco.control.settings import Settings
from coco.local.run import Run, RunError, Totals, running
from coco.manifests.loader import Manifests
from coco_elements.protocol.report import CoreReport, StageReport


def as_json(totals: Totals) -> dict[str, object]:
    return {
        "packetsIn": totals.packets_in,
        "packetsOut": totals.packets_out,
        "queued": totals.queued,
        "drops": dict(sorted(totals.drops.items())),
    }


def overall(totals: Mapping[str, Totals], first_only: bool) -> Totals:
    """Sums the totals of all chains, or takes those of the first."""
    found = Totals()
    for chain in list(totals.values())[: 1 if first_only else None]:
        found.add(chain)
    return found


class _Rates:
    """Turns the cores' reports into rates since the previous call."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._before = self._reports()
        self._totals, self._time = run.totals(), time.monotonic()

    def _reports(self) -> dict[str, tuple[str, CoreReport]]:
        loops = self._run.loops.items()
        return {core: (ns, r) for ns, loop in loops for core, r in loop.cores.reports.items()}

    def table(self) -> Table:
        table = terminal.table(
            "CORE", "CPU", "CHAIN", "STAGE", ">KPPS", ">MB/S", ">BUSY", ">QUEUED", ">DROPPED"
        )
        now = self._reports()
        for core, (namespace, report) in sorted(now.items()):
            before = self._before.get(core, (namespace, report))[1]
            seconds = report.uptime - before.uptime or 1
            for name, step in _stages(self._run, namespace, core):
                stage, old = (_stage(r, name, step) for r in (report, before))
                table.add_row(
                    core,
                    cpu_list(report.cpus),
                    self._run.display_name(namespace, name),
                    step.removeprefix(":"),
                    f"{(stage.packets - old.packets) / seconds / 1e3:,.1f}",
                    f"{(stage.bytes - old.bytes) / seconds / 1e6:,.1f}",
                    f"{(stage.cpu_seconds - old.cpu_seconds) / seconds:.0%}",
                    f"{stage.queued:,}",
                    f"{sum(stage.drops.values()):,}",
                )
        self._before = now
        return table

    def line(self) -> str:
        totals, now = self._run.totals(), time.monotonic()
        new, old = overall(totals, False), overall(self._totals, False)
        rates = [
            f"{label} {count / (now - self._time) / 1e3:,.1f} kpps"
            for label, count in (
                ("in", new.packets_in - old.packets_in),
                ("out", new.packets_out - old.packets_out),
                ("dropped", new.drops.total() - old.drops.total()),
            )
        ]
        self._totals, self._time = totals, now
        return ", ".join(rates)


def _stage(report: CoreReport, chain: str, step: str) -> StageReport:
    stages = report.chains[chain].stages if chain in report.chains else {}
    return stages.get(step, StageReport())


def _stages(run: Run, namespace: str, core: str) -> list[tuple[str, str]]:
    layout = run.loops[namespace].layout
    return [
        (name, stage.name)
        for name, entry in (layout.chains.items() if layout else ())
        if entry.live
        for stage in entry.live.route.stages
        if core in stage.owners
    ]


def _print_placement(run: Run, console: Console) -> None:
    for namespace, loop in run.loops.items():
        for core, report in sorted(loop.cores.reports.items()):
            names = ", ".join(
                f"{chain}{'' if step[0] == ':' else '/'}{step}"
                for chain, step in _stages(run, namespace, core)
            )
            console.print(f"{core} on CPU {cpu_list(report.cpus)}: {names}")
        for name, status in loop.statuses.items():
            for side, endpoint in (("ingress", status.ingress), ("egress", status.egress)):
                if endpoint:
                    where = f"{endpoint.address} port {endpoint.port}"
                    console.print(
                        f"{run.display_name(namespace, name)}:{side} takes packets on {where}"
                    )
    if max(run.cpus.used.values()) > 1:
        console.print("There are more cores than CPUs here, so some cores share one.")


async def _follow(run: Run, console: Console, stop: asyncio.Event, seconds: float | None) -> None:
    rates, now = _Rates(run), time.monotonic()
    end, shown = now + (seconds if seconds is not None else float("inf")), now
    with Live(console=console, auto_refresh=False) as live:
        while not stop.is_set() and not run.exhausted and now < end:
            pause = await run.step()
            for event in run.new_events():
                console.print(event)
            if (now := time.monotonic()) - shown >= 1:
                shown = now
                live.update(rates.table(), refresh=True)
                if not console.is_terminal:
                    console.print(rates.line())
            await run.sleep(min(pause, 0.25, end - now), stop)
    if not console.is_terminal:
        console.print()


async def _run(found: Manifests, arguments: argparse.Namespace) -> dict[str, Totals]:
    console = terminal.console(stderr=arguments.output == "json")
    await load_kernels()
    settings = Settings(
        # All the cores of one run share memory.
        flags.cost_model(arguments).model_copy(update={"link_cost": costs.LOCAL_LINK}),
        flags.policy(arguments),
        listen_ports=range(arguments.port, 65536),
    )
    address, stop = str(arguments.listen), asyncio.Event()
    async with running(
        found.requests, settings, arguments.cores, address, arguments.records
    ) as run:
        await run.until_ready()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        _print_placement(run, console)
        await _follow(run, console, stop, arguments.duration)
        return await run.drain()


def run_chains(found: Manifests, arguments: argparse.Namespace) -> dict[str, Totals]:
    try:
        return asyncio.run(_run(found, arguments))
    except RunError as error:
        raise CommandError(CANNOT_SERVE, str(error)) from None
