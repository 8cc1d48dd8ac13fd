"""Reads a cluster through the user's own kubectl, so that every login method works."""

import argparse
import json
import subprocess
from typing import Any, NamedTuple

from pydantic import ValidationError

from coco.api.schema import GROUP
from coco.api.status import ChainStatus, Condition
from coco.cli.errors import CANNOT_SERVE, CommandError


class ClusterChain(NamedTuple):
    """A ServiceChain as it was read from the cluster."""

    namespace: str
    name: str
    generation: int
    spec: dict[str, Any]
    status: ChainStatus

    @property
    def ready(self) -> Condition:
        """The Ready condition, which is Unknown until the operator has seen this generation."""
        found = self.status.condition("Ready")
        if found and self.status.observed_generation == self.generation:
            return found
        message = "the operator has not seen this version: is it running and watching here?"
        return Condition(type="Ready", status="Unknown", reason="NotObserved", message=message)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("chains", nargs="*", metavar="CHAIN", help="the chains to show (default: all)")
    add("-n", "--namespace", help="the namespace (default: that of the context)")
    add("-A", "--all-namespaces", action="store_true", help="show the chains of all namespaces")
    add("--context", help="the kubeconfig context to use")
    add("--kubeconfig", metavar="FILE", help="the kubeconfig file to use")


def run(arguments: argparse.Namespace, *words: str) -> str:
    """Runs kubectl and returns its output, or raises CommandError."""
    given = ((flag, vars(arguments)[flag]) for flag in ("context", "kubeconfig"))
    flags = [f"--{flag}={value}" for flag, value in given if value]
    try:
        done = subprocess.run(
            ["kubectl", *flags, *words], capture_output=True, text=True, timeout=60, check=False
        )
    except FileNotFoundError:
        raise CommandError(CANNOT_SERVE, "kubectl is not on the PATH") from None
    except subprocess.TimeoutExpired:
        raise CommandError(CANNOT_SERVE, "the cluster does not answer") from None
    if done.returncode:
        last = (done.stderr.strip().splitlines() or ["kubectl failed"])[-1]
        raise CommandError(CANNOT_SERVE, last.removeprefix("error: "))
    return done.stdout


def items(arguments: argparse.Namespace, *what: str) -> list[dict[str, Any]]:
    scope = [f"--namespace={arguments.namespace}"] if arguments.namespace else []
    scope = ["--all-namespaces"] if arguments.all_namespaces else scope
    return list(json.loads(run(arguments, "get", *what, *scope, "--output=json"))["items"])


def chains(arguments: argparse.Namespace) -> list[ClusterChain]:
    found = []
    for item in items(arguments, f"servicechains.{GROUP}"):
        metadata = item["metadata"]
        if not arguments.chains or metadata["name"] in arguments.chains:
            try:
                status = ChainStatus.model_validate(item.get("status", {}))
            except ValidationError:
                text = "the operator is newer than this command: upgrade coco-sfc"
                raise CommandError(CANNOT_SERVE, text) from None
            about = (metadata[key] for key in ("namespace", "name", "generation"))
            found.append(ClusterChain._make((*about, item["spec"], status)))
    if missing := sorted(set(arguments.chains) - {chain.name for chain in found}):
        raise CommandError(CANNOT_SERVE, f"there is no ServiceChain {missing[0]} here")
    return found
