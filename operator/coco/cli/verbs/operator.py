"""Run the Kubernetes operator. The Helm chart does this."""

import argparse
import json
import os
import socket
from typing import Any

from coco.cli import flags
from coco.cli.errors import CANNOT_SERVE, CommandError
from coco.cli.views import log_format
from coco.control.settings import Settings


def _peers(text: str) -> list[dict[str, Any]]:
    peers = json.loads(text)
    if not isinstance(peers, list) or not all(isinstance(peer, dict) for peer in peers):
        raise argparse.ArgumentTypeError("must be a list of NetworkPolicy peers")
    return peers


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--namespace", default="coco-system", help="the namespace for its Lease and its key")
    add("--image", required=True, help="the core pods' image, for chains that name none")
    add(
        "--image-pull-policy",
        choices=["Always", "IfNotPresent", "Never"],
        default="IfNotPresent",
        help="the core pods' imagePullPolicy",
    )
    add(
        "--max-cores",
        type=flags.number(int, 1),
        default=64,
        help="the most cores for each namespace",
    )
    add(
        "--core-memory",
        type=flags.number(int, 256),
        default=512,
        metavar="MIB",
        help="a core pod's memory limit for each of its CPUs",
    )
    add(
        "--health-address",
        metavar="ADDRESS",
        help="serve /healthz and /metrics on port 8080 of this address",
    )
    add("--log-level", choices=["debug", "info", "warning", "error"], default="info")
    add("--log-format", choices=["text", "json"], default="text")
    add("--identity", help="its name in the Lease (default: the host's name and the process id)")
    add(
        "--watch",
        action="append",
        default=[],
        metavar="NAMESPACE",
        help="watch this namespace; may be repeated (default: all)",
    )
    add(
        "--allow-image",
        action="append",
        default=[],
        metavar="PATTERN",
        help="allow chains to name images that match; may be repeated (default: all)",
    )
    add("--agent", action="store_true", help="the node agent runs, so chains may select pods")
    add("--no-network-policy", action="store_true", help="create no NetworkPolicy for core pods")
    add(
        "--metrics-from",
        type=_peers,
        metavar="JSON",
        help="the NetworkPolicy peers that may read the cores' metrics (default: anyone)",
    )
    flags.add_headroom(parser)
    flags.add_policy(parser)
    flags.add_trust_profiles(parser)
    flags.add_prometheus(parser)


def execute(arguments: argparse.Namespace) -> None:
    from coco.kube import operator  # The Kubernetes client is slow to import.
    from coco.kube.options import Options

    log_format.start(arguments.log_level, arguments.log_format)
    options = Options(
        namespace=arguments.namespace,
        image=arguments.image,
        image_pull_policy=arguments.image_pull_policy,
        max_cores=arguments.max_cores,
        core_memory_mib=arguments.core_memory,
        health_address=arguments.health_address,
        identity=arguments.identity or f"{socket.gethostname()}-{os.getpid()}",
        watched=arguments.watch,
        allowed_images=arguments.allow_image,
        network_policy=not arguments.no_network_policy,
        metrics_from=arguments.metrics_from,
        agent=arguments.agent,
    )
    model, policy = flags.cost_model(arguments), flags.policy(arguments)
    try:
        operator.run(options, Settings(model, policy, arguments.prometheus_url))
    except operator.StartError as error:
        raise CommandError(CANNOT_SERVE, str(error)) from None
