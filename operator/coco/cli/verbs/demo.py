"""Run the paper's push-aside experiment on real packets, and compare it with scaling out."""

import argparse

from coco.cli import flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_output(parser)


def execute(arguments: argparse.Namespace) -> None:
    from coco.cli.views import demo_report  # Imported here so other verbs start faster.

    demo_report.show(as_json=arguments.output == "json")
