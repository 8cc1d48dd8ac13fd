"""Run the paper's push-aside experiment on real packets, under our policy and the traditional."""

import argparse

from coco.cli import flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_output(parser)


def execute(arguments: argparse.Namespace) -> None:
    from coco.cli.views import demo_report  # Only this verb pays for loading the loop.

    demo_report.show(as_json=arguments.output == "json")
