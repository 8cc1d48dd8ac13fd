"""Check manifests for what the cluster would refuse or stall."""

import argparse

from coco.cli import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_manifests(parser)


def execute(arguments: argparse.Namespace) -> None:
    found = common.read_manifests(arguments.files, need_chains=False)
    chains = sum(map(len, found.requests.values()))
    if arguments.output == "json":
        common.print_json({"errors": [], "chains": chains, "profiles": found.profiles})
    else:
        print(f"valid: {chains} ServiceChain, {found.profiles} ElementProfile")
