"""The flags that several verbs share, and the settings that are made from them."""

import argparse
import math
from collections.abc import Callable
from typing import TypeVar
from urllib.parse import urlsplit

from coco.placement.cost_model import PAPER, CostModel
from coco.scaling.scaler import Policy

N = TypeVar("N", int, float)


def number(kind: type[N], least: float, most: float = math.inf) -> Callable[[str], N]:
    """Returns an argparse type for a finite number within these bounds."""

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
    parser.add_argument(
        "-o", "--output", choices=["text", "json", *more], default="text", help="the output format"
    )


def add_manifests(parser: argparse.ArgumentParser, *outputs: str) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="a manifest, a folder, or - for stdin"
    )
    add_output(parser, *outputs)


def add_headroom(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--headroom",
        type=number(float, 0, 0.9),
        metavar="FRACTION",
        help=f"the fraction of a core that placement leaves free (default {CostModel().headroom})",
    )


def add_placement(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--cores", type=number(int, 1), metavar="N", help="the most cores for each namespace")
    add(
        "--model",
        choices=["full", "paper"],
        default="full",
        help="the cost model; paper has no headroom, and no cost for ports and links",
    )
    add_headroom(parser)


def add_policy(parser: argparse.ArgumentParser) -> None:
    for flag, default, text in (
        ("--cooldown", Policy.cooldown_seconds, "to wait before scaling the same core up again"),
        ("--quiet", Policy.quiet_seconds, "for which load must stay low before a scale-in"),
    ):
        text = f"the seconds {text} (default {default:g})"
        parser.add_argument(flag, type=number(float, 0), default=default, metavar="S", help=text)


def add_trust_profiles(parser: argparse.ArgumentParser) -> None:
    text = "scale by an element's profile even if it is observed to cost less"
    parser.add_argument("--trust-profiles", action="store_true", help=text)


def policy(arguments: argparse.Namespace) -> Policy:
    name, trusting = vars(arguments).get("policy", "coco"), vars(arguments).get("trust_profiles")
    return Policy(name, arguments.cooldown, arguments.quiet, bool(trusting))


def http_url(text: str) -> str:
    try:
        if (url := urlsplit(text)).scheme in ("http", "https") and url.hostname and url.port != 0:
            return text
    except ValueError:
        pass
    raise argparse.ArgumentTypeError("must be a URL such as http://prometheus.monitoring:9090")


def add_prometheus(parser: argparse.ArgumentParser) -> None:
    text = "read buffer metrics from this Prometheus instead of from the cores"
    parser.add_argument("--prometheus-url", type=http_url, metavar="URL", help=text)


def cost_model(arguments: argparse.Namespace) -> CostModel:
    model = PAPER if getattr(arguments, "model", None) == "paper" else CostModel()
    headroom = arguments.headroom
    return model if headroom is None else model.model_copy(update={"headroom": headroom})
