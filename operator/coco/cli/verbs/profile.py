"""Measure an element type's CPU cost on this machine, and print an ElementProfile."""

import argparse
import asyncio
import json
import sys
from pathlib import Path

import yaml

from coco.api.schema import API_VERSION, GROUP, NAME
from coco.cli import flags
from coco.cli.errors import BAD_INPUT, CANNOT_SERVE, CommandError
from coco.cli.inputs import captures
from coco.cli.views import terminal
from coco.manifests import documents
from coco.manifests.loader import Diagnostic
from coco.manifests.resolve import config_problems
from coco.manifests.validation_errors import field_path
from coco_elements.protocol.plan import GeneratorPlan
from coco_elements.registry import BUILTIN, plugins


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("type", metavar="TYPE", help="a built-in type, or an installed plug-in")
    add("--config", type=Path, metavar="FILE", help="the element's config, as YAML or JSON")
    add("--pcap", type=Path, metavar="FILE", help="send this capture's frames instead of UDP flows")
    add("--name", help="the profile's name (default: the type)")
    add(
        "--flows",
        type=flags.number(int, 1, 1 << 24),
        default=10_000,
        metavar="N",
        help="how many UDP flows to send (default 10000)",
    )
    add(
        "--seconds",
        type=flags.number(float, 0.1),
        default=1,
        metavar="S",
        help="how long to measure each sample (default 1)",
    )
    add("-o", "--output", choices=["yaml", "json"], default="yaml")


def _config(kind: str, path: Path | None) -> str:
    """Reads and checks the element's config, and returns it as JSON."""
    if path is None:
        return "{}"
    try:
        with path.open("rb") as file:
            found = list(documents.read(file.read(documents.MAX_BYTES + 1)))
        if len(found) > 1 or (found and not isinstance(found[0].value, dict)):
            raise documents.ParseError("must hold one mapping: the value of an element's `config`")
    except OSError as error:
        mistakes = [Diagnostic(str(path), None, f"cannot be read: {error.strerror}")]
    except documents.ParseError as error:
        mistakes = [Diagnostic(str(path), error.line, str(error))]
    else:
        config = json.dumps(found[0].value if found else {}, default=repr)
        mistakes = [
            Diagnostic(str(path), found[0].line(p.field), p.message, field=field_path(p.field))
            for p in config_problems(kind, config)
        ]
    if mistakes:
        raise CommandError(BAD_INPUT, *mistakes)
    return config


def execute(arguments: argparse.Namespace) -> None:
    # Imported here so that the other verbs start faster.
    from coco.cli.views.progress import load_kernels, progress
    from coco.local.run import RunError
    from coco.profiling import fit, measure

    kind, name = arguments.type, arguments.name or arguments.type
    if kind not in (known := [*BUILTIN, *plugins()]):
        message = f"there is no element type {kind} here, only {', '.join(known)}"
        raise CommandError(BAD_INPUT, message)
    try:
        NAME.check(name)
    except ValueError as error:
        raise CommandError(BAD_INPUT, f"--name {error}") from None
    config, terms = _config(kind, arguments.config), list(fit.TERMS)
    sources = [GeneratorPlan(packet_size=size, flows=arguments.flows) for size in measure.SIZES]
    if arguments.pcap:
        if not captures.scan(arguments.pcap).frames:
            raise CommandError(BAD_INPUT, f"{arguments.pcap} has no packets")
        # With one mix of sizes, the cost of bytes cannot be told from that of packets.
        sources, terms = [GeneratorPlan(capture=str(arguments.pcap.resolve()))], terms[:1]

    try:
        asyncio.run(load_kernels())
        with progress(f"Measuring {kind}") as show:
            samples = asyncio.run(measure.measure(kind, config, sources, arguments.seconds, show))
    except RunError as error:
        status = BAD_INPUT if isinstance(error, measure.BadConfig) else CANNOT_SERVE
        raise CommandError(status, str(error)) from None
    for load, cpu in samples:
        speed = f"{load.mpps * 1e3:8,.0f} kpps {load.mbps:8,.1f} MB/s"
        print(f"{speed} {cpu:7.1%} of a core", file=sys.stderr)
    cost, r_squared = fit.fit(samples, terms)
    if r_squared < fit.POOR:
        advice = "measure again on a quiet machine, or with more --seconds"
        print(f"The fit is poor (R² is {r_squared:.2f}): {advice}.", file=sys.stderr)
    resource = {
        "apiVersion": API_VERSION,
        "kind": "ElementProfile",
        "metadata": {"name": name, "annotations": {f"{GROUP}/r-squared": f"{r_squared:.4f}"}},
        "spec": {"type": kind, "cpu": cost.model_dump(exclude_none=True, by_alias=True)},
    }
    if arguments.output == "json":
        terminal.print_json(resource)
    else:
        print(yaml.safe_dump(resource, sort_keys=False), end="")
