"""Carries out the loop's decisions in one namespace of a cluster."""

import hmac
from collections.abc import Mapping

from coco.api.resolve import Pool
from coco.api.status import ChainStatus, Endpoint, Problem
from coco.control.backend import Exposure, Observation, PortName
from coco.control.layout import Layout
from coco.kube import publisher, quota, services
from coco.kube.api import CHAINS, CONFIG_MAPS, PODS, QUOTAS, SERVICES, WATCHED, ApiError
from coco.kube.cores import Cores
from coco.kube.objects import Objects
from coco.kube.options import Options
from coco.kube.requests import Requests
from coco.kube.storage import Storage, StorageError, owners_by_core
from coco.scaling.decisions import CALLED_OFF, Decision
from coco.scaling.sizing import Size
from coco_elements.plan import CorePlan, digest


class KubeBackend:
    def __init__(self, objects: Objects, options: Options, key: bytes) -> None:
        self._objects, self._options, self._key = objects, options, key
        self._requests = Requests(objects, options.image)
        self._storage = Storage(objects)
        self._cores = Cores(objects, options)

    @property
    def empty(self) -> bool:
        return not any(self._objects[kind] for kind in (CHAINS, PODS, SERVICES, CONFIG_MAPS))

    async def observe(self) -> Observation:
        objects = self._objects
        for kind in WATCHED:
            await objects.refresh(kind)
        await self._requests.maps.refresh()
        budget = quota.budget(objects[QUOTAS].values(), objects[PODS].values(), self._options)
        return Observation(self._requests.read(), self._cores.states(), budget)

    async def load(self) -> tuple[Layout, dict[str, str]]:
        # New chains get new pod names, so they never wait for the pods of deleted ones.
        oldest = next((request.uid for request in self._requests.read().values()), "")
        return self._storage.load() or (Layout(prefix=f"coco-{digest(oldest)[:5]}"), {})

    async def store(self, layout: Layout, configs: Mapping[str, str]) -> None:
        try:
            await self._storage.store(layout, configs)
        except ApiError as error:
            if error.is_refusal:
                raise StorageError(f"the layout cannot be stored: {error}") from error
            raise

    def token(self, pool: Pool) -> str:
        claim = f"{self._objects.namespace}/{pool.key}"
        return hmac.digest(self._key, claim.encode(), "sha256").hex()

    async def provide(
        self, layout: Layout, plans: Mapping[str, CorePlan], sizes: Mapping[str, Size]
    ) -> dict[str, Problem]:
        owners, problems = owners_by_core(layout), {}
        for name, plan in plans.items():
            pool = layout.pools[name]
            try:
                await self._storage.store_plan(plan, owners[name])
                await self._cores.ensure(
                    name, pool, self.token(pool), owners[name], sizes.get(name)
                )
            except ApiError as error:
                if not error.is_refusal:
                    raise
                reason = "QuotaExceeded" if "exceeded quota" in str(error) else "PodRefused"
                problems[name] = Problem(reason, f"was refused: {error}")
        return problems

    async def expose(
        self, layout: Layout, ports: Mapping[PortName, Exposure]
    ) -> dict[PortName, Endpoint | Problem]:
        return await services.expose(self._objects, layout, ports)

    async def release(self, layout: Layout) -> None:
        await self._cores.keep_only(layout.pools)
        await self._storage.prune(layout)

    async def record(self, decision: Decision) -> None:
        for name in decision.chains:
            if chain := self._objects[CHAINS].get(name):
                kind = "Warning" if decision.reason == CALLED_OFF else "Normal"
                await publisher.record_event(self._objects, chain, kind, *decision[:2])

    async def publish(self, statuses: Mapping[str, ChainStatus]) -> None:
        for name, status in statuses.items():
            try:
                await publisher.publish(self._objects, name, status)
            except ApiError as error:
                if error.status not in (404, 409):  # It was deleted meanwhile.
                    raise
