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
