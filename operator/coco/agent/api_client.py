"""The agent's three requests to the API server. The Kubernetes client would double its memory."""

import asyncio
import json
import logging
import os
import ssl
from collections.abc import Callable
from pathlib import Path
from typing import Any

import aiohttp
from pydantic import ValidationError

from coco.api.attachment_set import (
    NODE_LABEL,
    PLURAL,
    AttachmentSet,
    AttachmentSetStatus,
    node_label,
)
from coco.api.schema import API_VERSION

log = logging.getLogger(__name__)
ERRORS = aiohttp.ClientError, TimeoutError, OSError
# By namespace and name. None stands for a set that cannot be read.
Sets = dict[tuple[str, str], AttachmentSet | None]
_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")
_REQUEST = aiohttp.ClientTimeout(total=10)
# A watch is started again this often, so one that has silently died only delays a change.
_WATCH_SECONDS = 60
_LONGEST_LINE = 4 << 20


def _read(item: dict[str, Any]) -> Sets:
    name = item["metadata"]["namespace"], item["metadata"]["name"]
    try:
        return {name: AttachmentSet.model_validate(item)}
    except ValidationError as error:
        log.error("the AttachmentSet %s/%s cannot be read: %s", *name, error.errors()[0]["msg"])
        return {name: None}


class ApiClient:
    def __init__(self) -> None:
        host, port = os.environ["KUBERNETES_SERVICE_HOST"], os.environ["KUBERNETES_SERVICE_PORT"]
        trust = ssl.create_default_context(cafile=_ACCOUNT / "ca.crt")
        trust.verify_flags &= ~ssl.VERIFY_X509_STRICT  # It refuses the CA of many older clusters.
        self._session = aiohttp.ClientSession(
            f"https://[{host}]:{port}" if ":" in host else f"https://{host}:{port}",
            connector=aiohttp.TCPConnector(ssl=trust),
            raise_for_status=True,
            read_bufsize=_LONGEST_LINE,
            timeout=_REQUEST,
        )

    async def close(self) -> None:
        await self._session.close()

    async def watch(self, node: str, on_change: Callable[[Sets], None]) -> None:
        """Passes all of the node's sets to `on_change`, first and after each change, for ever."""
        while True:
            try:
                await self._list_and_watch(node, on_change)
            except (*ERRORS, ValueError) as error:
                log.warning("the AttachmentSets cannot be watched: %s", type(error).__name__)
                await asyncio.sleep(1)

    async def write_status(self, namespace: str, name: str, status: AttachmentSetStatus) -> None:
        path = f"/apis/{API_VERSION}/namespaces/{namespace}/{PLURAL}/{name}/status"
        headers = self._headers() | {"Content-Type": "application/merge-patch+json"}
        body = json.dumps({"status": status.model_dump()})
        async with self._session.patch(path, data=body, headers=headers) as response:
            await response.read()

    async def is_uninstalled(self, namespace: str, daemon_set: str) -> bool:
        """Whether the DaemonSet is gone. Helm removes the agent's permissions at the same time."""
        path = f"/apis/apps/v1/namespaces/{namespace}/daemonsets/{daemon_set}"
        try:
            async with self._session.get(path, headers=self._headers()) as response:
                return "deletionTimestamp" in (await response.json())["metadata"]
        except aiohttp.ClientResponseError as error:
            return error.status in (401, 403, 404)
        except ERRORS:
            return False

    def _headers(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {(_ACCOUNT / 'token').read_text().strip()}"}

    async def _list_and_watch(self, node: str, on_change: Callable[[Sets], None]) -> None:
        path, query = (
            f"/apis/{API_VERSION}/{PLURAL}",
            {"labelSelector": f"{NODE_LABEL}={node_label(node)}"},
        )
        async with self._session.get(path, params=query, headers=self._headers()) as response:
            listed = await response.json()
        sets = {name: found for item in listed["items"] for name, found in _read(item).items()}
        on_change(dict(sets))
        query |= {"watch": "true", "timeoutSeconds": str(_WATCH_SECONDS)}
        query["resourceVersion"] = listed["metadata"]["resourceVersion"]
        limit = aiohttp.ClientTimeout(total=_WATCH_SECONDS + 10, sock_connect=10)
        async with self._session.get(
            path, params=query, headers=self._headers(), timeout=limit
        ) as stream:
            async for line in stream.content:
                event = json.loads(line)
                if event["type"] == "ERROR":
                    raise ValueError(event["object"].get("message"))
                changed = _read(event["object"])
                sets |= changed
                if event["type"] == "DELETED":
                    sets = {name: found for name, found in sets.items() if name not in changed}
                on_change(dict(sets))
