"""The operator's process: it watches always, and runs the workers while it holds the Lease."""

import asyncio
import base64
import contextlib
import gc
import secrets
import sys

from coco.control.settings import Settings
from coco.kube import metrics, watches
from coco.kube.client.api import MANAGED_BY, SECRETS, WATCHED, Api, ApiError
from coco.kube.leader_election import Lease
from coco.kube.manager import Manager
from coco.kube.options import Options

KEY_SECRET = "coco-key"


class StartError(Exception):
    """The operator cannot start; the message says why."""


async def _key(api: Api, namespace: str) -> bytes:
    """Every pool's token is derived from it. It is made on the first start."""
    try:
        secret = await api.request("GET", SECRETS.path(namespace, KEY_SECRET))
    except ApiError as error:
        if error.status != 404:
            raise
        body = {"metadata": {"name": KEY_SECRET, "labels": MANAGED_BY}, "immutable": True}
        body["stringData"] = {"key": secrets.token_hex(32)}
        try:
            secret = await api.request("POST", SECRETS.path(namespace), body)
        except ApiError as refusal:
            if refusal.status != 409:  # Another replica was first.
                raise
            secret = await api.request("GET", SECRETS.path(namespace, KEY_SECRET))
    return base64.b64decode(secret["data"]["key"])


async def _lead(lease: Lease, workers: Manager) -> None:
    while True:
        await lease.acquire()
        async with asyncio.TaskGroup() as tasks:
            work = tasks.create_task(workers.run())
            await lease.hold()
            work.cancel()


async def _serve(api: Api, key: bytes, options: Options, settings: Settings) -> None:
    lease = Lease(api, options.namespace, options.identity)
    api.before_write = lease.term
    metrics.LEADER.set_function(lambda: lease.leading)
    workers = Manager(api, key, lease.term, options, settings)
    async with contextlib.AsyncExitStack() as stack:
        if address := options.health_address:
            endpoint = metrics.serving(address, workers.complaint, workers.describe)
            await stack.enter_async_context(endpoint)
        stack.push_async_callback(lease.release)
        tasks = await stack.enter_async_context(asyncio.TaskGroup())
        leading = tasks.create_task(_lead(lease, workers))
        await watches.run(api, options.watched, workers.notice, leading.cancel)
        leading.cancel()


async def _run(options: Options, settings: Settings) -> None:
    try:
        api = await Api.connect()
    except ApiError as error:
        raise StartError(str(error)) from error
    try:
        # kopf looks for the resource types just once, and would wait in silence without them.
        for kind in WATCHED:
            await api.request("GET", kind.path(options.scopes[0]), limit="1")
        await _serve(api, await _key(api, options.namespace), options, settings)
    except ApiError as error:
        raise StartError(f"is the chart installed? {error}") from error
    finally:
        await api.close()


def run(options: Options, settings: Settings) -> None:
    # A solve has a thread. The loop waits this long for the interpreter after each system call.
    sys.setswitchinterval(0.0005)
    # A pass makes many values and few cycles, and each full collection walks all chains.
    gc.set_threshold(50_000)
    asyncio.run(_run(options, settings))
