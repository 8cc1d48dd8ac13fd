"""Runs one namespace's control loop, until no chain or managed object is left there."""

import asyncio
import logging
import time

import aiohttp

from coco.api.status import Problem
from coco.control.loop import Loop, sleep_until
from coco.control.report.chain_status import stalled_status
from coco.control.settings import Settings
from coco.kube import metrics
from coco.kube.backend import KubeBackend
from coco.kube.client.api import ALL_PODS, ApiError, Kind, Object
from coco.kube.client.cache import ObjectCache
from coco.kube.resources.config_maps import StorageError

log = logging.getLogger(__name__)
# This delay lets the resources of one `kubectl apply` be placed together, whatever their order.
_SETTLE_SECONDS = 0.2
# A change to a pod waits less, since its gate or its unsteered traffic waits too.
_POD_SETTLE_SECONDS = 0.03
_MAX_BACKOFF_SECONDS = 5
# Every request has a time limit, so only a bug can keep a pass from making progress this long.
_STUCK_SECONDS = 300


class NamespaceController:
    def __init__(
        self,
        objects: ObjectCache,
        backend: KubeBackend,
        settings: Settings,
        session: aiohttp.ClientSession,
    ) -> None:
        self.objects = objects
        self.changed = asyncio.Event()
        self._resources_changed = False
        self._backend = backend
        self._loop = Loop(backend, settings, session)
        self._pass_started = time.monotonic()

    @property
    def stuck(self) -> bool:
        return time.monotonic() - max(self._pass_started, self.objects.written_at) > _STUCK_SECONDS

    def on_change(self, kind: Kind, item: Object, gone: bool) -> None:
        if self._backend.on_change(kind, item, gone):
            self._resources_changed |= kind != ALL_PODS
            self.changed.set()

    def expect_gates(self) -> None:
        """Makes the loop look at the namespace's pods, even if no chain selects any."""
        self._backend.workloads.expect_gates()
        self.changed.set()

    def describe(self, snapshot: metrics.Snapshot) -> None:
        if (loop := self._loop).layout:
            cores = len(loop.layout.pools)
            snapshot.add(self.objects.namespace, cores, loop.budget or 0, loop.statuses)

    async def run(self) -> None:
        failures = 0
        await asyncio.sleep(_SETTLE_SECONDS)
        while True:
            self.changed.clear()
            self._resources_changed = False
            self._pass_started = time.monotonic()
            try:
                with metrics.PASSES.time():
                    pause, failures = await self._step(), 0
            except Exception as error:
                metrics.FAILURES.inc()
                expected = isinstance(error, ApiError)
                log.warning("%s: %s", self.objects.namespace, error, exc_info=not expected)
                failures += 1
                await asyncio.sleep(min(0.1 * 2 ** min(failures, 10), _MAX_BACKOFF_SECONDS))
                continue
            if self._backend.empty and not self.changed.is_set():
                return
            overloaded = self._loop.cores.overloaded
            await sleep_until([self.changed, overloaded], pause)
            if self.changed.is_set():
                settle = _SETTLE_SECONDS if self._resources_changed else _POD_SETTLE_SECONDS
                await sleep_until([overloaded], min(pause, settle))

    async def _step(self) -> float:
        try:
            return await self._loop.step()
        except StorageError as error:
            problem = Problem("StorageFailed", str(error))
            requests = (await self._backend.observe()).requests
            statuses = {
                name: stalled_status(request.generation, problem, self._loop.statuses.get(name))
                for name, request in requests.items()
            }
            await self._backend.publish(statuses)
            return 2
