"""Check manifests for errors, without a cluster."""

import argparse

from coco.cli import flags
from coco.cli.errors import CANNOT_SERVE, CommandError
from coco.cli.inputs.manifest_files import read_manifests
from coco.cli.views import terminal
from coco.placement import graph
from coco.placement.cost_model import CostModel, NoRoom


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_manifests(parser)


def execute(arguments: argparse.Namespace) -> None:
    found = read_manifests(arguments.files, need_chains=False)
    for namespace, requests in found.requests.items():
        try:
            graph.build((r.chain for r in requests.values() if r.chain), CostModel())
        except NoRoom as error:  # The chain would not fit any number of cores.
            raise CommandError(CANNOT_SERVE, f"namespace {namespace}: {error}") from None
    chains = sum(map(len, found.requests.values()))
    if arguments.output == "json":
        warnings = [warning._asdict() for warning in found.warnings]
        counts = {"chains": chains, "profiles": found.profiles}
        terminal.print_json({"errors": [], "warnings": warnings, **counts})
    else:
        print(f"valid: {chains} ServiceChain, {found.profiles} ElementProfile")
