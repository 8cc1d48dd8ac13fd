"""Sends requests to the API server as plain JSON, with time limits and retries."""

import asyncio
import json
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import aiohttp
from kubernetes.aio import client, config

from coco.api import attachment_set
from coco.api.schema import API_VERSION
from coco.kube import metrics

Object = dict[str, Any]
MANAGED_BY = {"app.kubernetes.io/managed-by": "coco-sfc"}
_TIMEOUT_SECONDS = 20
_ATTEMPTS = 3
# This is fewer than the client's connections, so renewing the Lease never waits for one.
_MOST_AT_ONCE = 32
_METADATA = "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1"


class Kind(NamedTuple):
    """A type of Kubernetes object."""

    api_version: str
    plural: str
    managed: bool = False  # whether only the objects that the operator created are listed

    @property
    def selector(self) -> str:
        return ",".join(f"{key}={value}" for key, value in MANAGED_BY.items() if self.managed)

    def path(self, namespace: str | None, name: str = "") -> str:
        root = "/api/v1" if self.api_version == "v1" else f"/apis/{self.api_version}"
        scope = f"/namespaces/{namespace}" if namespace else ""
        return f"{root}{scope}/{self.plural}" + (f"/{name}" if name else "")


CHAINS = Kind(API_VERSION, "servicechains")
PROFILES = Kind(API_VERSION, "elementprofiles")
QUOTAS = Kind("v1", "resourcequotas")
PODS = Kind("v1", "pods", managed=True)
SERVICES = Kind("v1", "services", managed=True)
CONFIG_MAPS = Kind("v1", "configmaps", managed=True)
SECRETS = Kind("v1", "secrets")
EVENTS = Kind("v1", "events")
POLICIES = Kind("networking.k8s.io/v1", "networkpolicies", managed=True)
LEASES = Kind("coordination.k8s.io/v1", "leases")
WATCHED = (CHAINS, PROFILES, QUOTAS, PODS, SERVICES, CONFIG_MAPS, POLICIES)
# These are of use only where the node agent runs.
ATTACHMENT_SETS = Kind(API_VERSION, attachment_set.PLURAL, managed=True)
ALL_PODS, ALL_POLICIES = PODS._replace(managed=False), POLICIES._replace(managed=False)


def watched(agent: bool) -> tuple[Kind, ...]:
    """With the agent, the watches of pods and policies include those of users."""
    wider = {PODS: ALL_PODS, POLICIES: ALL_POLICIES}
    return (*(wider.get(kind, kind) for kind in WATCHED), ATTACHMENT_SETS) if agent else WATCHED


def is_managed(metadata: Object) -> bool:
    return bool(MANAGED_BY.items() <= metadata.get("labels", {}).items())


class ApiError(Exception):
    """A request failed, or was not allowed to be sent."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status  # 0 when there was no answer

    @property
    def is_refusal(self) -> bool:
        """Whether the server rejected the object itself, so that an immediate retry is useless."""
        return self.status in (400, 403, 409, 413, 422)


def _is_lease(path: str) -> bool:
    return path.startswith(f"/apis/{LEASES.api_version}/")


class Api:
    def __init__(self, configuration: Any) -> None:
        self.configuration = configuration
        # Called before each write, except to a Lease. It forbids the write by raising ApiError.
        self.before_write: Callable[[], object] = lambda: None
        self._client = client.ApiClient(configuration)
        self._slots = asyncio.Semaphore(_MOST_AT_ONCE)

    @classmethod
    async def connect(cls) -> "Api":
        """Connects as the pod's service account, or with the kubeconfig outside a pod."""
        configuration = client.Configuration()
        try:
            if "KUBERNETES_SERVICE_HOST" in os.environ:
                config.load_incluster_config(configuration)
            else:
                await config.load_kube_config(client_configuration=configuration)
        except config.ConfigException as error:
            raise ApiError(0, f"no cluster is configured: {error}") from error
        return cls(configuration)

    async def close(self) -> None:
        await self._client.close()

    async def request(
        self, method: str, path: str, body: object = None, metadata_only: bool = False, **query: str
    ) -> Object:
        """Returns the server's answer, or raises ApiError. A throttled request is retried."""
        if _is_lease(path):  # Leader election must not queue behind other requests.
            return await self._send(method, path, body, metadata_only, query)
        async with self._slots:
            return await self._send(method, path, body, metadata_only, query)

    async def _send(
        self, method: str, path: str, body: object, metadata_only: bool, query: dict[str, str]
    ) -> Object:
        content = "application/json"
        if method == "PATCH":
            flavour = "strategic-merge" if path.endswith("/resize") else "merge"
            content = f"application/{flavour}-patch+json"
        if method in ("POST", "PATCH"):
            query["fieldManager"] = "coco-sfc"
        for attempt in range(_ATTEMPTS):
            if method != "GET" and not _is_lease(path):
                self.before_write()
            request = await self._client.param_serialize(
                method,
                path,
                query_params=[(key, value) for key, value in query.items() if value],
                header_params={
                    "Accept": _METADATA if metadata_only else "application/json",
                    "Content-Type": content,
                },
                body=body,
                auth_settings=["BearerToken"],
            )
            try:
                response = await self._client.call_api(*request, _request_timeout=_TIMEOUT_SECONDS)
                data = await response.read()
            except (aiohttp.ClientError, TimeoutError) as error:
                metrics.REQUESTS.labels(method, 0).inc()
                # The error's repr is avoided, since it can contain the request's headers.
                raise ApiError(0, f"{method} {path}: {type(error).__name__} {error}") from error
            metrics.REQUESTS.labels(method, response.status).inc()
            if response.status != 429:
                break
            await asyncio.sleep(attempt + 1)
        try:
            answer: Object = json.loads(data)
        except ValueError:
            raise ApiError(response.status, f"{method} {path}: {data[:200]!r}") from None
        if response.status >= 300:
            raise ApiError(response.status, answer.get("message", f"{method} {path} failed"))
        return answer
