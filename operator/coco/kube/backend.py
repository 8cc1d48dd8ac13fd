"""Carries out the control loop's decisions in one namespace of a cluster."""

import hmac
from collections import defaultdict
from collections.abc import Callable, Mapping

from coco.api.status import ChainStatus, Endpoint, Problem
from coco.control.backend import NO_QUOTA, NamespaceState, PortName, ServiceTarget
from coco.control.decide.pod_replacement import NO_HANDOVER
from coco.control.layout import Layout, cores_in
from coco.kube import metrics
from coco.kube.client.api import CHAINS, PODS, POLICIES, QUOTAS, WATCHED, ApiError
from coco.kube.client.cache import ObjectCache
from coco.kube.client.concurrency import for_each
from coco.kube.inputs import quota
from coco.kube.inputs.chains import ChainReader
from coco.kube.options import Options
from coco.kube.resources import network_policy, services, status_writer
from coco.kube.resources.config_maps import ConfigMapStore, StorageError
from coco.kube.resources.core_pods import CorePods
from coco.manifests.resolve import Pool
from coco.placement.assignment import Assignment
from coco.scaling.events import CALLED_OFF, Event
from coco.scaling.pod_size import PodSize
from coco_elements.protocol.plan import CorePlan, digest, pod_of


class KubeBackend:
    def __init__(
        self, objects: ObjectCache, options: Options, key: bytes, term: Callable[[], int]
    ) -> None:
        self._objects, self._options, self._key, self._term = objects, options, key, term
        self._requests = ChainReader(objects, options)
        self._storage = ConfigMapStore(objects)
        self._cores = CorePods(objects, options)

    @property
    def empty(self) -> bool:
        """Whether the namespace has no chains, and no objects that the operator manages."""
        return not any(self._objects[kind] for kind in WATCHED if kind.managed or kind == CHAINS)

    async def observe(self) -> NamespaceState:
        objects = self._objects
        for kind in WATCHED:
            await objects.refresh(kind)
        await self._requests.maps.refresh()
        budget = quota.budget(objects[QUOTAS].values(), objects[PODS].values(), self._options)
        return NamespaceState(self._requests.read(), self._cores.states(), *budget)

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

    def term(self) -> int:
        return self._term()

    async def ensure_cores(
        self, layout: Layout, plans: Mapping[str, CorePlan], sizes: Mapping[str, PodSize]
    ) -> dict[str, Problem]:
        owners: dict[str, list[Assignment]] = defaultdict(list)
        for entry in layout.chains.values():
            for pod in set(map(pod_of, entry.cores)):
                owners[pod].append(entry.wanted)
        policy_error, problems = await self._ensure_network_policy(layout), dict[str, Problem]()

        async def ensure_cores(plan: CorePlan) -> None:
            pool, pod = layout.pools[plan.core], pod_of(plan.core)
            try:
                await self._storage.store_plan(plan, [placed.chain for placed in owners[pod]])
                if policy_error and pod not in self._objects[PODS]:
                    raise policy_error
                if plan.core == pod:
                    await self._cores.ensure(
                        pod, pool, self.token(pool), owners[pod], sizes.get(pod)
                    )
            except ApiError as error:
                if not error.is_refusal:
                    raise
                reason = NO_QUOTA if "exceeded quota" in str(error) else "PodRefused"
                problem = Problem(reason, f"was refused: {error}")
                problems.update(dict.fromkeys(cores_in(pod, pool), problem))

        await for_each(plans.values(), ensure_cores)
        return problems

    async def _ensure_network_policy(self, layout: Layout) -> ApiError | None:
        """Updates the NetworkPolicy, and returns the error if it is refused. No pod starts then."""
        if not self._options.network_policy or not layout.chains:
            await self._objects.delete(POLICIES, list(self._objects[POLICIES]))
            return None
        chains = (entry.wanted.chain for entry in layout.chains.values())
        try:
            await self._objects.ensure(POLICIES, network_policy.build(chains, self._options))
        except ApiError as error:
            if not error.is_refusal:
                raise
            return ApiError(error.status, f"its NetworkPolicy {network_policy.NAME}: {error}")
        return None

    async def expose(
        self, layout: Layout, ports: Mapping[PortName, ServiceTarget]
    ) -> dict[PortName, Endpoint | Problem]:
        return await services.expose(self._objects, layout, ports)

    async def remove_unused(self, layout: Layout) -> None:
        await self._cores.keep_only(layout.pools)
        await self._storage.prune(layout)

    async def record(self, decision: Event) -> None:
        metrics.DECISIONS.labels(decision.reason).inc()
        for name in decision.chains:
            if chain := self._objects[CHAINS].get(name):
                kind = "Warning" if decision.reason in (CALLED_OFF, NO_HANDOVER) else "Normal"
                await status_writer.record_event(self._objects, chain, kind, *decision[:2])

    async def publish(self, statuses: Mapping[str, ChainStatus]) -> None:
        async def publish(name: str) -> None:
            try:
                await status_writer.publish(self._objects, name, statuses[name])
            except ApiError as error:
                if error.status not in (404, 409):  # It was deleted meanwhile.
                    raise

        await for_each(statuses, publish)
