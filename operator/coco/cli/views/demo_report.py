"""Runs one trial of `coco demo` under each policy, and prints the two side by side."""

import asyncio
from collections.abc import Mapping
from statistics import mean
from typing import Any

from rich.console import Console

from coco.cli.errors import CANNOT_SERVE, CommandError
from coco.cli.views import terminal
from coco.cli.views.progress import load_kernels, progress
from coco.cli.views.text_plot import plot
from coco.demo.backend import Machine
from coco.demo.chain import FLOWS, PACKET_SIZE
from coco.demo.experiment import (
    AFTER_SECONDS,
    BEFORE_SECONDS,
    LOAD_AFTER,
    LOAD_BEFORE,
    SETTLED_SECONDS,
    run_trial,
)
from coco.demo.results import Trial, median
from coco.local.run import RunError
from coco.scaling.scaler import Policy

_POLICIES = Policy("coco"), Policy("scale-out")
_ROWS = {
    "cores": "cores after the step",
    "basePps": "rate before the step (pps)",
    "afterPps": "mean rate after it (pps)",
    "packets": "packets sent",
    "lost": "lost",
    "reordered": "reordered",
    "latencyBeforeP50Us": "median latency before (us)",
    "latencyP50Us": "median latency after (us)",
    "reroutedMs": "new route in use after (ms)",
    "reliefMs": "overload relieved after (ms)",
}


def _figures(trial: Trial) -> dict[str, Any]:
    """A trial as it appears in the JSON."""
    measured = {
        "basePps": trial.base_pps,
        "afterPps": trial.pps_after,
        "latencyBeforeP50Us": trial.latency(-BEFORE_SECONDS, 0),
        "latencyP50Us": trial.latency(SETTLED_SECONDS, AFTER_SECONDS),
        "reroutedMs": None if trial.rerouted is None else trial.rerouted * 1000,
        "reliefMs": None if trial.relief is None else trial.relief * 1000,
    }
    return {
        **{key: getattr(trial, key) for key in ("cores", "packets", "lost", "reordered")},
        **{key: None if value is None else round(value) for key, value in measured.items()},
        "slowdown": round(trial.slowdown, 2),
        "decisions": [decision.reason for _, decision in trial.decisions],
    }


def _introduce(machine: Machine, console: Console) -> None:
    console.print("core-1 has the classifier; core-2 has the logger, the analyzer and the alert.")
    console.print(
        f"{FLOWS:,} flows of {PACKET_SIZE}-byte packets step from {LOAD_BEFORE:.0%} to "
        f"{LOAD_AFTER:.0%} of what core-2 can carry. The rate follows this machine's measured "
        "speed, so it can differ between the two trials."
    )
    if machine.capacity < 1:
        console.print(
            "This machine has too few CPUs for three cores and a sender, so under both policies "
            f"each core is {machine.capacity:g} of a CPU."
        )


def _compare(trials: Mapping[str, Trial], console: Console) -> None:
    curves = {
        name: [(s.seconds, us / 1000) for s in trial.samples if (us := median(s.latencies))]
        for name, trial in trials.items()
    }
    console.print("\nMedian latency over time; the rate steps up at 0 s.")
    console.print(plot(curves, "ms", min(console.width, 92) - 3), end="\n\n")
    table = terminal.table("", *(f">{name}" for name in trials))
    figures = [_figures(trial) for trial in trials.values()]
    for key, label in _ROWS.items():
        table.add_row(label, *("never" if f[key] is None else f"{f[key]:,}" for f in figures))
    console.print(table)


async def _run(console: Console) -> dict[str, Any]:
    machine = Machine.here()
    _introduce(machine, console)
    await load_kernels()
    trials: dict[str, Trial] = {}
    for policy in _POLICIES:
        console.print(f"\nPolicy {policy.name}", style="bold")
        with progress("Running the trial") as show_progress:
            trial = trials[policy.name] = await run_trial(machine, policy, show_progress)
        for seconds, decision in trial.decisions:
            console.print(f"{seconds:+.2f} s {decision.reason}: {decision.message}")
        if not trial.decisions:
            console.print("Nothing was scaled.")
    _compare(trials, console)
    base_pps = mean(trial.base_pps for trial in trials.values())
    setting = {"coreCapacity": machine.capacity, "basePps": round(base_pps)}
    return setting | {name: _figures(trial) for name, trial in trials.items()}


def show(as_json: bool) -> None:
    """With `as_json`, the text goes to standard error and the figures to standard output."""
    try:
        found = asyncio.run(_run(terminal.console(stderr=as_json)))
    except RunError as error:
        raise CommandError(CANNOT_SERVE, str(error)) from None
    if as_json:
        terminal.print_json(found)
