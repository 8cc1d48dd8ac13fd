"""The operator's process: kopf watches, and each namespace's worker does the rest.

Only event handlers are used. kopf's other kinds write finalizers and annotations to users'
resources, and a finalizer would keep a namespace from being deleted while the operator is down.
"""

import asyncio
import base64
import logging
import secrets
from datetime import UTC, datetime, timedelta
from typing import Any

import aiohttp
import kopf

from coco.control.settings import Settings
from coco.kube.api import CHAINS, MANAGED_BY, SECRETS, WATCHED, Api, ApiError, Kind
from coco.kube.backend import KubeBackend
from coco.kube.objects import Objects
from coco.kube.options import Options
from coco.kube.worker import Worker

KEY_SECRET = "coco-key"
_HEALTH_PORT = 8080
_LOGIN_SECONDS = 600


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
        secret = await api.request("POST", SECRETS.path(namespace), body)
    return base64.b64decode(secret["data"]["key"])


class _Operator:
    def __init__(
        self,
        api: Api,
        key: bytes,
        session: aiohttp.ClientSession,
        options: Options,
        settings: Settings,
    ) -> None:
        self._api, self._key, self._session = api, key, session
        self._options, self._settings = options, settings
        self._workers: dict[str, tuple[Worker, asyncio.Task[None]]] = {}

    async def run(self) -> None:
        registry, settings = kopf.OperatorRegistry(), kopf.OperatorSettings()
        # Both would need rights that nothing else does.
        settings.scanning.disabled = True
        settings.posting.enabled = False
        settings.watching.server_timeout = 300
        settings.watching.client_timeout = 330
        settings.watching.connect_timeout = 10
        kopf.on.login(registry=registry)(self._login)
        for kind in WATCHED:
            if kind.selector:
                settings.watching.label_selectors[kind.api_version, kind.plural] = kind.selector
            kopf.on.event(kind.api_version, kind.plural, param=kind, registry=registry)(
                self._on_event
            )
        address = self._options.health_address
        host = f"[{address}]" if address and ":" in address else address
        try:
            await kopf.operator(
                registry=registry,
                settings=settings,
                clusterwide=True,
                standalone=True,
                liveness_endpoint=f"http://{host}:{_HEALTH_PORT}/healthz" if host else None,
            )
        finally:
            for _, task in self._workers.values():
                task.cancel()

    async def _login(self, **_: Any) -> kopf.ConnectionInfo:
        configuration = self._api.configuration
        header = await configuration.get_api_key_with_prefix("BearerToken") or ""
        return kopf.ConnectionInfo(
            server=configuration.host,
            ca_path=configuration.ssl_ca_cert,
            insecure=not configuration.verify_ssl,
            certificate_path=configuration.cert_file,
            private_key_path=configuration.key_file,
            token=header.rpartition(" ")[2].strip() or None,
            # kopf gives up after one 401 unless each login differs from the last.
            expiration=datetime.now(UTC) + timedelta(seconds=_LOGIN_SECONDS),
        )

    async def _on_event(self, **event: Any) -> None:
        kind: Kind = event["param"]
        metadata = event["body"]["metadata"]
        namespace, gone = metadata["namespace"], event["type"] == "DELETED"
        self._workers = {name: pair for name, pair in self._workers.items() if not pair[1].done()}
        if namespace in self._workers:
            worker = self._workers[namespace][0]
            version = None if gone else metadata["resourceVersion"]
            if worker.objects.notice(kind, metadata["name"], version):
                worker.news.set()
        elif (kind.ours or kind == CHAINS) and not gone:
            objects = Objects(self._api, namespace)
            backend = KubeBackend(objects, self._options, self._key)
            worker = Worker(objects, backend, self._settings, self._session)
            self._workers[namespace] = worker, asyncio.create_task(worker.run())


async def _run(options: Options, settings: Settings) -> None:
    try:
        api = await Api.connect()
    except ApiError as error:
        raise StartError(str(error)) from error
    try:
        # kopf looks for the resource types just once, and would wait in silence without them.
        for kind in WATCHED:
            await api.request("GET", kind.path(None), limit="1")
        key = await _key(api, options.namespace)
        async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
            await _Operator(api, key, session, options, settings).run()
    except ApiError as error:
        raise StartError(f"is the chart installed? {error}") from error
    finally:
        await api.close()


def run(options: Options, settings: Settings) -> None:
    # It logs a line for every event that it hands over.
    logging.getLogger("kopf.objects").setLevel(logging.WARNING)
    logging.getLogger("aiohttp.access").setLevel(logging.WARNING)
    asyncio.run(_run(options, settings))
