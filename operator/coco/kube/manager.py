"""Runs a controller for each namespace that has chains, while this process is the leader."""

import asyncio
import logging
from collections.abc import Callable

import aiohttp

from coco.control.decide.pod_replacement import NO_HANDOVER, REPLACED
from coco.control.settings import Settings
from coco.kube import gates
from coco.kube.backend import KubeBackend
from coco.kube.client.api import (
    ALL_PODS,
    ATTACHMENT_SETS,
    CHAINS,
    WATCHED,
    Api,
    ApiError,
    Kind,
    Object,
    is_managed,
)
from coco.kube.client.cache import ObjectCache
from coco.kube.metrics import DECISIONS, Snapshot
from coco.kube.namespace_controller import NamespaceController
from coco.kube.options import Options
from coco.scaling.events import CALLED_OFF, PUSH_ASIDE, SCALE_IN, SCALE_OUT

log = logging.getLogger(__name__)
# Chains are also listed, so that a watch that has stalled only delays a change.
_LIST_SECONDS = 15
_OWNED = {kind.plural for kind in (*WATCHED, ATTACHMENT_SETS) if kind.managed}


class Manager:
    def __init__(
        self, api: Api, key: bytes, term: Callable[[], int], options: Options, settings: Settings
    ) -> None:
        self._api, self._key, self._term = api, key, term
        self._options, self._settings = options, settings
        self._session: aiohttp.ClientSession | None = None  # set while this process is the leader
        self._gates_checked = False
        self._running: dict[str, tuple[NamespaceController, asyncio.Task[None]]] = {}
        # The counters start at 0, since Prometheus sees no increase in one that first appears at 1.
        for reason in (PUSH_ASIDE, SCALE_OUT, SCALE_IN, CALLED_OFF, REPLACED, NO_HANDOVER):
            DECISIONS.labels(reason)

    def on_change(self, kind: Kind, item: Object, gone: bool) -> None:
        """Wakes the controller of the object's namespace, or starts one if it is needed."""
        metadata = item["metadata"]
        namespace = metadata["namespace"]
        ours = kind == CHAINS or (kind.plural in _OWNED and is_managed(metadata))
        gated = kind == ALL_PODS and gates.GATE_LABEL in metadata.get("labels", {})
        if (ours or gated) and not gone:
            self._ensure_controller(namespace)
        if (pair := self._running.get(namespace)) and not pair[1].done():
            pair[0].on_change(kind, item, gone)

    def _ensure_controller(self, namespace: str) -> None:
        if self._session and (namespace not in self._running or self._running[namespace][1].done()):
            objects = ObjectCache(self._api, namespace)
            backend = KubeBackend(objects, self._options, self._key, self._term)
            controller = NamespaceController(objects, backend, self._settings, self._session)
            self._running[namespace] = controller, asyncio.create_task(controller.run())

    async def run(self) -> None:
        """Runs the controllers until it is cancelled."""
        async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
            self._session, self._gates_checked = session, False
            try:
                while True:
                    listed = await self._list()
                    await asyncio.sleep(_LIST_SECONDS if listed else 1)
            finally:
                tasks = [task for _, task in self._running.values()]
                self._session, self._running = None, {}
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    def liveness_error(self) -> str | None:
        """Returns why this process should be restarted, or None if it is healthy."""
        stuck = (name for name, (w, task) in self._running.items() if w.stuck and not task.done())
        return next((f"the loop of namespace {name} is stuck" for name in stuck), None)

    def describe(self, snapshot: Snapshot) -> None:
        for controller, task in self._running.values():
            if not task.done():
                controller.describe(snapshot)

    async def _list(self) -> bool:
        self._running = {name: pair for name, pair in self._running.items() if not pair[1].done()}
        try:
            for scope in self._options.scopes:
                found = await self._api.request("GET", CHAINS.path(scope), metadata_only=True)
                for item in found["items"] or ():
                    self.on_change(CHAINS, item, gone=False)
            if not self._gates_checked:
                await self._check_gates()
        except ApiError as error:
            log.warning("the chains cannot be listed: %s", error)
            return False
        return True

    async def _check_gates(self) -> None:
        """Finds the pods whose gates wait for a chain or an agent that went while nobody led."""
        if not self._options.agent:
            await gates.open_all(self._api, self._options.scopes)
        for scope in self._options.scopes if self._options.agent else ():
            path, label = ALL_PODS.path(scope), gates.GATE_LABEL
            found = await self._api.request("GET", path, metadata_only=True, labelSelector=label)
            for namespace in {item["metadata"]["namespace"] for item in found["items"] or ()}:
                self._ensure_controller(namespace)
                self._running[namespace][0].expect_gates()
        self._gates_checked = True
