"""What the verbs share: reading manifests, common flags, output and failure."""

import argparse
import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar
from urllib.parse import urlsplit

from rich.console import Console
from rich.table import Table

from coco.manifests import documents, loader
from coco.manifests.loader import Manifests, Mistake
from coco.placement.cost_model import PAPER, CostModel
from coco.scaling.scaler import Policy

N = TypeVar("N", int, float)
CANNOT_SERVE, BAD_INPUT = 1, 2
_SUFFIXES = {".yaml", ".yml", ".json"}


class Failure(Exception):
    def __init__(self, status: int, *mistakes: Mistake | str, **details: object) -> None:
        self.status, self.details = status, details  # The details are more keys of the JSON.
        self.mistakes = [Mistake("", None, m) if isinstance(m, str) else m for m in mistakes]


def number(kind: type[N], least: float, most: float = math.inf) -> Callable[[str], N]:
    def parse(text: str) -> N:
        try:
            if least <= (value := kind(text)) <= most and math.isfinite(value):
                return value
        except (ValueError, OverflowError):
            pass
        limits = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
        whole = "whole " if kind is int else ""
        raise argparse.ArgumentTypeError(f"{text!r} is not a {whole}number {limits}")

    return parse


def add_output(parser: argparse.ArgumentParser, *more: str) -> None:
    parser.add_argument("-o", "--output", choices=["text", "json", *more], default="text")


def add_manifests(parser: argparse.ArgumentParser, *outputs: str) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="a manifest, a folder, or -")
    add_output(parser, *outputs)


def add_headroom(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--headroom",
        type=number(float, 0, 0.9),
        metavar="FRACTION",
        help=f"the part of each core that placement leaves free (default {CostModel().headroom})",
    )


def add_placement(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--cores", type=number(int, 1), metavar="N", help="each namespace's core budget")
    add(
        "--model",
        choices=["full", "paper"],
        default="full",
        help="paper: no headroom, and no cost for ports and links",
    )
    add_headroom(parser)


def add_policy(parser: argparse.ArgumentParser) -> None:
    for flag, default, text in (
        ("--cooldown", Policy.cooldown_seconds, "before a core that was scaled is scaled up again"),
        ("--quiet", Policy.quiet_seconds, "for which load must stay low before a scale-in"),
    ):
        text = f"the seconds {text} (default {default:g})"
        parser.add_argument(flag, type=number(float, 0), default=default, metavar="S", help=text)


def add_trust(parser: argparse.ArgumentParser) -> None:
    text = "scale by an element's profile also where it is seen to cost less"
    parser.add_argument("--trust-profiles", action="store_true", help=text)


def policy(arguments: argparse.Namespace) -> Policy:
    name, trusting = vars(arguments).get("policy", "coco"), vars(arguments).get("trust_profiles")
    return Policy(name, arguments.cooldown, arguments.quiet, bool(trusting))


def http_url(text: str) -> str:
    try:
        if (
            (parts := urlsplit(text)).scheme in ("http", "https")
            and parts.hostname
            and parts.port != 0
        ):
            return text
    except ValueError:
        pass
    raise argparse.ArgumentTypeError("must be a URL such as http://prometheus.monitoring:9090")


def add_prometheus(parser: argparse.ArgumentParser) -> None:
    text = "read buffers from this Prometheus, and not straight from the cores"
    parser.add_argument("--prometheus-url", type=http_url, metavar="URL", help=text)


def cost_model(arguments: argparse.Namespace) -> CostModel:
    model = PAPER if getattr(arguments, "model", None) == "paper" else CostModel()
    headroom = arguments.headroom
    return model if headroom is None else model.model_copy(update={"headroom": headroom})


def _files(names: Sequence[str], mistakes: list[Mistake]) -> Iterator[tuple[str, bytes]]:
    for name in names:
        if name == "-":
            yield "<stdin>", sys.stdin.buffer.read(documents.MAX_BYTES + 1)
            continue
        paths = [top := Path(name)]
        if top.is_dir():
            paths = sorted(
                path
                for path in top.rglob("*")
                if path.suffix.lower() in _SUFFIXES
                and path.is_file()
                and not any(part.startswith(".") for part in path.relative_to(top).parts)
            )
        for path in paths:
            try:
                with path.open("rb") as file:
                    yield str(path), file.read(documents.MAX_BYTES + 1)
            except OSError as error:
                mistakes.append(Mistake(str(path), None, f"cannot be read: {error.strerror}"))


def read_manifests(names: Sequence[str], need_chains: bool = True) -> Manifests:
    unreadable: list[Mistake] = []
    found = loader.load(_files(names, unreadable))
    if mistakes := unreadable or found.mistakes:
        raise Failure(BAD_INPUT, *mistakes)
    if not found.requests and (need_chains or not found.profiles):
        raise Failure(BAD_INPUT, f"there is no ServiceChain in {', '.join(names)}")
    return found


def printable(text: str) -> str:
    """A user's string can then neither start a line nor steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def console(stderr: bool = False) -> Console:
    """Users' names stay text, and output to a file is not folded."""
    terminal = (sys.stderr if stderr else sys.stdout).isatty()
    return Console(
        stderr=stderr, markup=False, emoji=False, highlight=False, width=None if terminal else 200
    )


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    found = table(*headers)
    for row in rows:
        found.add_row(*row)
    console().print(found)


def table(*headers: str) -> Table:
    """A header that starts with > is for a column of numbers."""
    found = Table(box=None, pad_edge=False, header_style="bold")
    for header in headers:
        justify = "right" if header.startswith(">") else "left"
        found.add_column(header.lstrip(">"), justify=justify, overflow="fold")  # type: ignore[arg-type]
    return found
