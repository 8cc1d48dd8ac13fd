"""Runs the node agent. The chart's DaemonSet does this."""

import argparse
import asyncio
import logging
import signal

from coco.agent.api_client import ApiClient
from coco.agent.controller import Controller
from coco.cli.views import log_format

log = logging.getLogger("coco.agent")


async def _run(arguments: argparse.Namespace) -> None:
    api, stopping = ApiClient(), asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopping.set)
    controller = Controller(api)
    try:
        async with asyncio.TaskGroup() as tasks:
            watch = tasks.create_task(api.watch(arguments.node, controller.on_change))
            work = tasks.create_task(controller.run())
            await stopping.wait()
            watch.cancel()
            work.cancel()
        # After a restart or an upgrade another agent goes on, so the pods stay attached.
        if await api.is_uninstalled(arguments.namespace, arguments.daemon_set):
            log.info("the agent is being uninstalled, so it detaches all pods")
            await controller.detach_all()
    finally:
        await api.close()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m coco.agent", description=__doc__)
    parser.add_argument("--node", required=True, help="the name of this node")
    parser.add_argument("--namespace", required=True, help="the namespace of its DaemonSet")
    parser.add_argument("--daemon-set", required=True, help="the name of its DaemonSet")
    parser.add_argument(
        "--log-level", choices=["debug", "info", "warning", "error"], default="info"
    )
    parser.add_argument("--log-format", choices=["text", "json"], default="text")
    arguments = parser.parse_args()
    log_format.start(arguments.log_level, arguments.log_format)
    asyncio.run(_run(arguments))


if __name__ == "__main__":
    main()
