"""Run the Kubernetes operator. The Helm chart does this."""

import argparse
import logging

from coco.cli import common
from coco.control.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--namespace", default="coco-system", help="the operator's own, where it keeps its key")
    add("--image", required=True, help="of core pods, for chains that name none")
    add("--image-pull-policy", choices=["Always", "IfNotPresent", "Never"], default="IfNotPresent")
    add("--max-cores", type=common.number(int, 1), default=64, help="for each namespace")
    add("--core-memory", type=common.number(int, 256), default=512, metavar="MIB")
    add("--health-address", metavar="ADDRESS", help="serve /healthz on its port 8080")
    add("--log-level", choices=["debug", "info", "warning", "error"], default="info")
    common.add_headroom(parser)
    common.add_policy(parser)
    common.add_trust(parser)
    common.add_prometheus(parser)


def execute(arguments: argparse.Namespace) -> None:
    from coco.kube import operator  # Only this verb pays for loading the Kubernetes client.
    from coco.kube.options import Options

    logging.basicConfig(
        level=arguments.log_level.upper(), format="%(asctime)s %(levelname)s %(name)s: %(message)s"
    )
    options = Options(
        namespace=arguments.namespace,
        image=arguments.image,
        image_pull_policy=arguments.image_pull_policy,
        max_cores=arguments.max_cores,
        core_memory_mib=arguments.core_memory,
        health_address=arguments.health_address,
    )
    model, policy = common.cost_model(arguments), common.policy(arguments)
    try:
        operator.run(options, Settings(model, policy, arguments.prometheus_url))
    except operator.StartError as error:
        raise common.Failure(common.CANNOT_SERVE, str(error)) from None
