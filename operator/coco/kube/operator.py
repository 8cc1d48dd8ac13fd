"""The operator's process. It always watches, and runs the controllers while it is the leader."""

import asyncio
import base64
import contextlib
import gc
import secrets
import sys

from coco.control.settings import Settings
from coco.kube import metrics, watches
from coco.kube.client.api import MANAGED_BY, SECRETS, Api, ApiError, watched
from coco.kube.leader_election import Lease
from coco.kube.manager import Manager
from coco.kube.options import Options

KEY_SECRET = "coco-key"


class StartError(Exception):
    """The operator cannot start; the message says why."""


async def _key(api: Api, namespace: str) -> bytes:
    """Returns the key from which every pool's token is derived, and creates it on first start."""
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


async def _lead(lease: Lease, manager: Manager) -> None:
    while True:
        await lease.acquire()
        async with asyncio.TaskGroup() as tasks:
            work = tasks.create_task(manager.run())
            await lease.hold()
            work.cancel()


async def _serve(api: Api, key: bytes, options: Options, settings: Settings) -> None:
    lease = Lease(api, options.namespace, options.identity)
    api.before_write = lease.term
    metrics.LEADER.set_function(lambda: lease.leading)
    manager = Manager(api, key, lease.term, options, settings)
    async with contextlib.AsyncExitStack() as stack:
        if address := options.health_address:
            endpoint = metrics.serving(address, manager.liveness_error, manager.describe)
            await stack.enter_async_context(endpoint)
        stack.push_async_callback(lease.release)
        tasks = await stack.enter_async_context(asyncio.TaskGroup())
        leading = tasks.create_task(_lead(lease, manager))
        kinds = watched(options.agent)
        await watches.run(api, kinds, options.watched, manager.on_change, leading.cancel)
        leading.cancel()


async def _run(options: Options, settings: Settings) -> None:
    try:
        api = await Api.connect()
    except ApiError as error:
        raise StartError(str(error)) from error
    try:
        # kopf looks for the resource types only once, and would wait silently if one is missing.
        for kind in watched(options.agent):
            await api.request("GET", kind.path(options.scopes[0]), limit="1")
        await _serve(api, await _key(api, options.namespace), options, settings)
    except ApiError as error:
        raise StartError(f"is the chart installed? {error}") from error
    finally:
        await api.close()


def run(options: Options, settings: Settings) -> None:
    # The solver runs in a thread. After each system call, the event loop may have to wait this long
    # for the GIL.
    sys.setswitchinterval(0.0005)
    # A pass allocates many objects but few cycles, and each full collection walks all chains.
    gc.set_threshold(50_000)
    asyncio.run(_run(options, settings))
