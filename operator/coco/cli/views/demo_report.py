"""Drives the experiment, and tells its story as it goes."""

import asyncio
from collections.abc import Mapping
from typing import Any

from rich.console import Console

from coco.cli.errors import CANNOT_SERVE, CommandError
from coco.cli.views import terminal
from coco.cli.views.progress import load_kernels
from coco.cli.views.text_plot import plot
from coco.demo import experiment
from coco.demo.backend import Machine
from coco.demo.chain import FLOWS, PACKET_SIZE
from coco.demo.experiment import AFTER_SECONDS, SETTLED_SECONDS, STEP, Trial
from coco.local.run import RunError
from coco.scaling.scaler import Policy

_POLICIES = Policy("coco"), Policy("scale-out")
# A run is repeated when something else has taken this much of the machine's speed.
_TOLERANCE, _TRIES = 0.08, 3
_ROWS = {
    "cores": "cores after the step",
    "packets": "packets sent",
    "lost": "lost",
    "reordered": "reordered",
    "latencyBeforeP50Us": "median latency before (us)",
    "latencyP50Us": "median latency after (us)",
    "reliefMs": "overload relieved after (ms)",
}


def _figures(trial: Trial) -> dict[str, Any]:
    timings = {
        "latencyBeforeP50Us": trial.latency(-1.5, 0),
        "latencyP50Us": trial.latency(SETTLED_SECONDS, AFTER_SECONDS),
        "reliefMs": None if trial.relief is None else trial.relief * 1000,
    }
    return {
        **{key: getattr(trial, key) for key in ("cores", "packets", "lost", "reordered")},
        **{key: None if value is None else round(value) for key, value in timings.items()},
        "slowdown": round(trial.slowdown, 2),
        "decisions": [decision.reason for _, decision in trial.decisions],
    }


def _flaw(trial: Trial) -> str | None:
    if not trial.decisions:
        return f"Nothing was scaled. Packets took {trial.slowdown:+.0%} time against calibration."
    if trial.slowdown > _TOLERANCE:
        return f"At the step the machine was {trial.slowdown:.0%} slower than calibrated."
    return None


def _compare(trials: Mapping[str, Trial], console: Console) -> None:
    curves = {
        name: [
            (s.seconds, us / 1000) for s in trial.samples if (us := experiment.median(s.latencies))
        ]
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
    console.print("core-1 has the classifier; core-2 has the logger, the analyzer and the alert.")
    if machine.capacity < 1:
        console.print(
            "This machine has too few CPUs for three cores and a sender, so under both policies "
            f"each core is {machine.capacity:g} of a CPU."
        )
    await load_kernels()
    console.print("Calibrating ...")
    calibration = await experiment.calibrate(machine)
    pps, load = calibration.pps, calibration.load
    console.print(
        f"{FLOWS:,} flows of {PACKET_SIZE}-byte packets step from {pps / 1e3:.0f} to "
        f"{pps * STEP / 1e3:.0f} kpps, which takes core-2 from {load:.0%} to {load * STEP:.0%}."
    )
    trials: dict[str, Trial] = {}
    for policy in _POLICIES:
        console.print(f"\nPolicy {policy.name} ...", style="bold")
        for _ in range(_TRIES):
            trial = trials[policy.name] = await experiment.trial(machine, calibration, policy)
            if not (flaw := _flaw(trial)):
                break
            console.print(flaw)
        for seconds, decision in trial.decisions:
            console.print(f"{seconds:+.2f} s {decision.reason}: {decision.message}")
    _compare(trials, console)
    setting = {"coreCapacity": machine.capacity, "basePps": round(pps)}
    return setting | {name: _figures(trial) for name, trial in trials.items()}


def show(as_json: bool) -> None:
    try:
        found = asyncio.run(_run(terminal.console(stderr=as_json)))
    except RunError as error:
        raise CommandError(CANNOT_SERVE, str(error)) from None
    if as_json:
        terminal.print_json(found)
