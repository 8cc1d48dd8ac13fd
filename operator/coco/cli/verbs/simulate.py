"""Replay a load series on every chain against the real scaler, in virtual time."""

import argparse
from collections import Counter
from pathlib import Path

from coco.api.units import RATE, parse_rate
from coco.cli import flags
from coco.cli.errors import BAD_INPUT, CANNOT_SERVE, CommandError
from coco.cli.inputs import load_series
from coco.cli.inputs.manifest_files import read_manifests
from coco.cli.views import terminal
from coco.control.settings import Settings
from coco.manifests import documents
from coco.manifests.loader import Diagnostic
from coco.placement.cost_model import NoRoom
from coco.scaling.events import PUSH_ASIDE, SCALE_IN, SCALE_OUT
from coco.simulation.replay import Point, simulate

# This is far more than any cluster's cores carry, so a series above it cannot be in MB/s.
_MOST_MBPS = 25_000


def _rate(text: str) -> str:
    try:
        return RATE.check(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_manifests(parser)
    flags.add_placement(parser)
    flags.add_policy(parser)
    add = parser.add_argument
    add("--load", type=Path, required=True, metavar="CSV", help="a time and MB/s on each row")
    add("--peak", type=_rate, metavar="RATE", help="rescale the series to this highest value")
    add(
        "--policy",
        choices=["coco", "scale-out"],
        default="coco",
        help="the scaling policy; scale-out always puts a replica on a new core",
    )


def _series(path: Path) -> list[Point]:
    try:
        with path.open("rb") as file:
            return load_series.read(file.read(documents.MAX_BYTES + 1))
    except OSError as error:
        diagnostic = Diagnostic(str(path), None, f"cannot be read: {error.strerror}")
    except documents.ParseError as error:
        diagnostic = Diagnostic(str(path), error.line, str(error))
    raise CommandError(BAD_INPUT, diagnostic)


def _scaled(series: list[Point], peak: str | None, sizes: set[int]) -> list[Point]:
    """Rescales the series so that its highest value is `peak`, if that is given."""
    highest = max(point.mbps for point in series)
    peaks = {parse_rate(peak, size).mbps for size in sizes} if peak else {highest}
    if len(peaks) > 1:
        message = "the chains differ in packetSize, so --peak must be in bytes or bits a second"
        raise CommandError(BAD_INPUT, message)
    if (wanted := peaks.pop()) > _MOST_MBPS:
        message = f"the load peaks at {wanted:g} MB/s, over the limit of {_MOST_MBPS}"
        raise CommandError(BAD_INPUT, f"{message}; give a lower --peak")
    return [Point(seconds, mbps / (highest or 1) * wanted) for seconds, mbps in series]


def execute(arguments: argparse.Namespace) -> None:
    namespaces = read_manifests(arguments.files).requests.values()
    chains = [r.chain for requests in namespaces for r in requests.values() if r.chain]
    sizes = {round(chain.load.mbps / chain.load.mpps) for chain in chains}
    series = _scaled(_series(arguments.load), arguments.peak, sizes)
    settings = Settings(flags.cost_model(arguments), flags.policy(arguments))
    try:
        results = [simulate(requests, series, arguments.cores, settings) for requests in namespaces]
    except NoRoom as error:
        raise CommandError(CANNOT_SERVE, str(error)) from None
    seconds = series[-1].seconds - series[0].seconds
    core_seconds = sum(result.core_seconds for result in results)
    loss = sum(r.lost for r in results) / (sum(r.offered for r in results) or 1)
    made = sum((result.decisions for result in results), Counter())
    most = sum(result.most_cores for result in results)
    if arguments.output == "json":
        terminal.print_json(
            {
                "policy": arguments.policy,
                "seconds": seconds,
                "coreSeconds": round(core_seconds, 3),
                "mostCores": most,
                "lossFraction": loss,
                "pushAsides": made[PUSH_ASIDE],
                "scaleOuts": made[SCALE_OUT],
                "scaleIns": made[SCALE_IN],
            }
        )
        return
    print(
        f"{core_seconds:,.0f} core-seconds in {seconds:,.0f} s: "
        f"{core_seconds / seconds:.2f} cores on average, {most} at most\n"
        f"{loss:.4%} of the traffic lost\n"
        f"{made[PUSH_ASIDE]:,} push-asides, {made[SCALE_OUT]:,} scale-outs, "
        f"{made[SCALE_IN]:,} scale-ins"
    )
