"""The entry point of `coco`: runs the verb, and turns its outcome into an exit status."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from coco.cli.errors import CommandError
from coco.cli.verbs import (
    demo,
    graph,
    operator,
    plan,
    profile,
    run,
    simulate,
    status,
    top,
    validate,
)
from coco.cli.views.terminal import print_json, printable

VERBS = (validate, plan, run, simulate, demo, profile, status, top, graph, operator)
_MAX_DIAGNOSTICS = 100
_KUBECTL_FLAGS = "-n", "--namespace", "--context", "--kubeconfig"


def parser() -> argparse.ArgumentParser:
    root = argparse.ArgumentParser(
        prog="coco",
        description="Packs service function chains onto CPU cores.",
        epilog="Exit status: 0 done, 1 valid input that cannot be served, 2 bad input.",
    )
    root.add_argument("--version", action="version", version=f"coco-sfc {version('coco-sfc')}")
    verbs = root.add_subparsers(required=True, metavar="COMMAND")
    for verb in VERBS:
        name = verb.__name__.rpartition(".")[2]
        command = verbs.add_parser(name, help=verb.__doc__, description=verb.__doc__)
        command.set_defaults(execute=verb.execute)
        verb.add_arguments(command)
    return root


def _verb_first(words: list[str]) -> list[str]:
    """Moves kubectl's flags behind the verb, since kubectl users often put them before it."""
    at = 0
    while words[at:] and words[at].partition("=")[0] in (*_KUBECTL_FLAGS, "-A", "--all-namespaces"):
        at += 2 if words[at] in _KUBECTL_FLAGS else 1
    return words[at : at + 1] + words[:at] + words[at + 1 :]


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(_verb_first(list(sys.argv[1:] if argv is None else argv)))
    try:
        arguments.execute(arguments)
        sys.stdout.flush()
    except CommandError as failure:
        for diagnostic in failure.diagnostics[:_MAX_DIAGNOSTICS]:
            print(printable(f"{'' if diagnostic.file else 'coco: '}{diagnostic}"), file=sys.stderr)
        if (more := len(failure.diagnostics) - _MAX_DIAGNOSTICS) > 0:
            print(f"and {more} more", file=sys.stderr)
        if getattr(arguments, "output", None) == "json":
            print_json({"errors": [m._asdict() for m in failure.diagnostics], **failure.details})
        return failure.status
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # Python would flush again at exit, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
