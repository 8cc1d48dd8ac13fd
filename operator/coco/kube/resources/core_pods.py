"""Creates, replaces and deletes core pods, and the Secrets that hold their tokens."""

import logging
import time
from collections.abc import Collection

from coco.control.backend import CoreState
from coco.kube.client.api import PODS, SECRETS, ApiError, Object
from coco.kube.client.cache import ObjectCache, is_terminating
from coco.kube.options import Options
from coco.kube.resources import names, pod_spec, pod_status
from coco.kube.resources.pod_resize import PodResizer
from coco.manifests.resolve import Pool
from coco.placement import affinity
from coco.placement.assignment import Assignment
from coco.scaling.pod_size import PodSize
from coco_elements.protocol.plan import digest

log = logging.getLogger(__name__)
# A failed pod is replaced no sooner than this, since its node will often refuse the next one too.
_REPLACE_SECONDS = 10


class CorePods:
    def __init__(self, objects: ObjectCache, options: Options) -> None:
        self._objects, self._options = objects, options
        self._resizer = PodResizer(objects)
        self._created: dict[str, float] = {}
        self._once_ready: set[str] = set()  # the uids of pods that have been Ready
        self._has_token: dict[str, str] = {}  # pod -> the uid that its Secret was made for

    def states(self) -> dict[str, CoreState]:
        """Returns the state of each core that has a pod."""
        found, existing = dict[str, CoreState](), self._objects[PODS]
        self._once_ready &= {pod["metadata"]["uid"] for pod in existing.values()}
        for name, pod in existing.items():
            state, uid = pod_status.state(pod), pod["metadata"]["uid"]
            if state.ready:
                self._once_ready.add(uid)
            # A pod that never worked is not replaced, since its replacement would crash too.
            elif uid in self._once_ready and pod_status.keeps_crashing(pod) and not state.leaving:
                state = state._replace(leaving="keeps crashing")
            # A pod on a lost node may never terminate, so no rollout may wait for it.
            lost = state.leaving == pod_status.NODE_LOST
            outdated = not lost and pod_spec.is_outdated(pod, self._options)
            state = state._replace(unresized=self._resizer.problem(name), outdated=outdated)
            found |= pod_status.engines(pod, state)
        return found

    async def ensure(
        self, name: str, pool: Pool, token: str, owners: list[Assignment], size: PodSize | None
    ) -> None:
        """Creates or updates the pod. One that has ended or has the wrong pool is deleted."""
        objects = self._objects
        metadata = names.metadata(name, "core", (placed.chain for placed in owners))
        identity = digest(pool.model_dump_json() + token)
        if (pod := objects[PODS].get(name)) is None:
            if refusal := self._options.check_image(pool.image):
                raise ApiError(403, refusal.message)
            peers = affinity.peers(name, owners)
            wanted = pod_spec.build(metadata, identity, pool, size, self._options, peers)
            pod = await objects.ensure(PODS, wanted)
            self._created[name] = time.monotonic()
            log.info("%s: created core %s", objects.namespace, name)
        if is_terminating(pod):
            return
        if pod["metadata"].get("annotations", {}).get(pod_spec.IDENTITY) != identity:
            await objects.delete(PODS, [name])
        elif pod_status.has_ended(pod):
            if time.monotonic() - self._created.get(name, -_REPLACE_SECONDS) >= _REPLACE_SECONDS:
                await objects.delete(PODS, [name])
        else:
            await self._ensure_token(pod, token)
            await objects.ensure(PODS, {"metadata": metadata})
            if size:
                await self._resizer.resize(pod, size)

    async def keep_only(self, cores: Collection[str]) -> None:
        unused = [
            n for n, p in self._objects[PODS].items() if n not in cores and not is_terminating(p)
        ]
        await self._objects.delete(PODS, unused)
        for name in unused:
            log.info("%s: gave core %s back", self._objects.namespace, name)
        for name in (self._created.keys() | self._has_token.keys()).difference(cores):
            self._created.pop(name, None)
            self._has_token.pop(name, None)
            self._resizer.forget(name)

    async def _ensure_token(self, pod: Object, token: str) -> None:
        name, uid = pod["metadata"]["name"], pod["metadata"]["uid"]
        state = pod_status.state(pod)
        lacks_it = state.problem is not None and "secret" in state.problem.message
        if not lacks_it and (state.ready or self._has_token.get(name) == uid):
            return
        try:
            path = SECRETS.path(self._objects.namespace)
            await self._objects.api.request("POST", path, pod_spec.token_secret(pod, token))
        except ApiError as error:
            if error.status != 409:
                raise
        self._has_token[name] = uid
