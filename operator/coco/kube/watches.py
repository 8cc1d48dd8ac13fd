"""Watches the cluster with kopf, and reports which objects have changed.

Only event handlers are used. kopf's other handlers write finalizers and annotations to users'
resources, and a finalizer would keep a namespace from being deleted while the operator is down.
"""

import itertools
import logging
from collections.abc import Callable, Sequence
from typing import Any

import aiohttp
import kopf

from coco.kube.client.api import Api, Kind, Object


def _session(configuration: Any) -> kopf.AiohttpSession:
    """Returns a session that reads the token anew for each request, so kopf logs in once."""

    async def authorise(
        request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        if header := await configuration.get_api_key_with_prefix("BearerToken"):
            request.headers["Authorization"] = header
        response = await send(request)
        # kopf would retry a 401 without a pause, and exit on a 409.
        if response.status in (401, 409):
            response.close()
            raise aiohttp.ClientConnectionError(f"the API server answered {response.status}")
        return response

    security = kopf.ConnectionInfo(
        server=configuration.host,
        ca_path=configuration.ssl_ca_cert,
        insecure=not configuration.verify_ssl,
        certificate_path=configuration.cert_file,
        private_key_path=configuration.key_file,
    )
    connector = aiohttp.TCPConnector(limit=0, ssl=security.as_ssl_context())
    session = aiohttp.ClientSession(connector=connector, middlewares=[authorise])
    return kopf.AiohttpSession(server=configuration.host, aiohttp_session=session)


async def run(
    api: Api,
    kinds: Sequence[Kind],
    namespaces: Sequence[str],
    on_change: Callable[[Kind, Object, bool], None],
    on_stop: Callable[[], object],
) -> None:
    """Watches until SIGTERM.

    `on_change` gets an object's kind, the object, and whether it was deleted.
    """

    async def login(**_: Any) -> kopf.AiohttpSession:
        return _session(api.configuration)

    async def on_event(**event: Any) -> None:
        on_change(event["param"], event["event"]["object"], event["type"] == "DELETED")

    async def clean_up(**_: Any) -> None:
        on_stop()

    # At a lower level, kopf logs a line for every event.
    logging.getLogger("kopf.objects").setLevel(logging.WARNING)
    registry, settings = kopf.OperatorRegistry(), kopf.OperatorSettings()
    # These two would need permissions that nothing else does.
    settings.scanning.disabled = True
    settings.posting.enabled = False
    settings.watching.server_timeout = 300
    settings.watching.client_timeout = 330
    settings.watching.connect_timeout = 10
    # With its default backoffs, kopf gives up after a minute.
    settings.networking.error_backoffs = itertools.repeat(2)
    kopf.on.login(registry=registry)(login)
    # Before it returns, kopf waits for every asyncio task that was created since it started, so
    # `on_stop` must end them.
    kopf.on.cleanup(registry=registry)(clean_up)
    for kind in kinds:
        if kind.selector:
            settings.watching.label_selectors[kind.api_version, kind.plural] = kind.selector
        kopf.on.event(kind.api_version, kind.plural, param=kind, registry=registry)(on_event)
    await kopf.operator(
        registry=registry,
        settings=settings,
        clusterwide=not namespaces,
        namespaces=namespaces,
        standalone=True,
    )
