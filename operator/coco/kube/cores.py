"""Keeps a pod, and its token, for each core."""

import logging
import time
from collections.abc import Collection

from coco.api.resolve import Chain, Pool
from coco.control.backend import CoreState
from coco.kube import names, pods
from coco.kube.api import PODS, SECRETS, ApiError, Object
from coco.kube.objects import Objects, is_leaving
from coco.kube.options import Options
from coco.kube.resize import Resizer
from coco.scaling.sizing import Size
from coco_elements.plan import digest

log = logging.getLogger(__name__)
# A node that has refused a pod will mostly refuse the next one too.
_REPLACE_SECONDS = 10


class Cores:
    def __init__(self, objects: Objects, options: Options) -> None:
        self._objects, self._options = objects, options
        self._resizer = Resizer(objects)
        self._created: dict[str, float] = {}
        self._has_token: dict[str, str] = {}  # pod -> the uid that its Secret was made for

    def states(self) -> dict[str, CoreState]:
        return {
            name: pods.state(pod)._replace(unresized=self._resizer.problem(name))
            for name, pod in self._objects[PODS].items()
            if not is_leaving(pod)
        }

    async def ensure(
        self, name: str, pool: Pool, token: str, owners: list[Chain], size: Size | None
    ) -> None:
        objects, metadata = self._objects, names.metadata(name, "core", owners)
        identity = digest(pool.model_dump_json() + token)
        if (pod := objects[PODS].get(name)) is None:
            pod = await objects.ensure(
                PODS, pods.build(metadata, identity, pool, size, self._options)
            )
            self._created[name] = time.monotonic()
            log.info("%s: created core %s", objects.namespace, name)
        if is_leaving(pod):
            return
        if pod["metadata"].get("annotations", {}).get(pods.IDENTITY) != identity:
            await objects.delete(PODS, [name])
        elif pods.has_ended(pod):
            if time.monotonic() - self._created.get(name, -_REPLACE_SECONDS) >= _REPLACE_SECONDS:
                await objects.delete(PODS, [name])
        else:
            await self._ensure_token(pod, token)
            await objects.ensure(PODS, {"metadata": metadata})
            if size:
                await self._resizer.resize(pod, size)

    async def keep_only(self, cores: Collection[str]) -> None:
        unused = [n for n, p in self._objects[PODS].items() if n not in cores and not is_leaving(p)]
        await self._objects.delete(PODS, unused)
        for name in unused:
            log.info("%s: gave core %s back", self._objects.namespace, name)
            self._created.pop(name, None)
            self._has_token.pop(name, None)
            self._resizer.forget(name)

    async def _ensure_token(self, pod: Object, token: str) -> None:
        name, uid = pod["metadata"]["name"], pod["metadata"]["uid"]
        state = pods.state(pod)
        lacks_it = state.problem is not None and "secret" in state.problem.message
        if not lacks_it and (state.ready or self._has_token.get(name) == uid):
            return
        try:
            path = SECRETS.path(self._objects.namespace)
            await self._objects.api.request("POST", path, pods.token_secret(pod, token))
        except ApiError as error:
            if error.status != 409:
                raise
        self._has_token[name] = uid
