"""Carries out the control loop's decisions in one namespace of a cluster."""

import hmac
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from coco.api.attachment_set import AttachmentSetSpec
from coco.api.status import ChainStatus, Endpoint, Problem
from coco.control.backend import NO_QUOTA, NamespaceState, PortName, ServiceTarget
from coco.control.decide.pod_replacement import NO_HANDOVER
from coco.control.decide.pod_selection import PASSED_OVER
from coco.control.layout import Layout, cores_in
from coco.control.workloads import PodNotice, SetName, Workload
from coco.kube import gates, metrics
from coco.kube.client.api import (
    ALL_PODS,
    ALL_POLICIES,
    ATTACHMENT_SETS,
    CHAINS,
    PODS,
    POLICIES,
    QUOTAS,
    WATCHED,
    ApiError,
    Kind,
    Object,
    is_managed,
)
from coco.kube.client.cache import ObjectCache
from coco.kube.client.concurrency import for_each
from coco.kube.inputs import quota
from coco.kube.inputs.chains import ChainReader
from coco.kube.inputs.workloads import WorkloadCache
from coco.kube.options import Options
from coco.kube.resources import network_policy, services, status_writer, tunnel_policies
from coco.kube.resources.attachment_sets import AttachmentSets
from coco.kube.resources.config_maps import ConfigMapStore, StorageError
from coco.kube.resources.core_pods import CorePods
from coco.manifests.resolve import Pool
from coco.placement.assignment import Assignment
from coco.scaling.events import CALLED_OFF, Event
from coco.scaling.pod_size import PodSize
from coco_elements.protocol.plan import CorePlan, digest, pod_of
from coco_elements.protocol.pod_tunnel import KEY_LENGTH

# More would hold up the pass. The rest follow in the next ones.
_NOTICES_PER_PASS = 8


def _has_pods_port(layout: Layout) -> bool:
    return any(entry.wanted.chain.pods for entry in layout.chains.values())


class KubeBackend:
    def __init__(
        self, objects: ObjectCache, options: Options, key: bytes, term: Callable[[], int]
    ) -> None:
        self._objects, self._options, self._key, self._term = objects, options, key, term
        self._requests = ChainReader(objects, options)
        self._storage = ConfigMapStore(objects)
        self._cores = CorePods(objects, options)
        self.workloads = WorkloadCache(objects.api, objects.namespace)
        self._attachment_sets = AttachmentSets(objects)
        self._kinds = (*WATCHED, ATTACHMENT_SETS) if options.agent else WATCHED
        self._has_pods_port = False  # in the layout, which a refused edit may differ from
        self._notified: set[PodNotice] = set()

    @property
    def empty(self) -> bool:
        """Whether the namespace has no chains, and nothing that the operator manages."""
        ours = (self._objects[kind] for kind in self._kinds if kind.managed or kind == CHAINS)
        return not any(ours) and not self.workloads.has_gate_labels

    def on_change(self, kind: Kind, item: Object, gone: bool) -> bool:
        """Takes note of a watch event, and returns whether it calls for a pass."""
        metadata, objects = item["metadata"], self._objects
        name, version = metadata["name"], None if gone else metadata["resourceVersion"]
        if kind not in (ALL_PODS, ALL_POLICIES):
            return objects.on_change(kind, name, version)
        managed = kind._replace(managed=True)
        ours = is_managed(metadata) or objects.has(managed, name)
        changed = ours and objects.on_change(managed, name, version)
        if kind == ALL_PODS:
            return self.workloads.on_change(item, gone) or changed
        return changed or (not ours and objects.on_change(kind, name, version))

    async def observe(self) -> NamespaceState:
        objects = self._objects
        for kind in self._kinds:
            await objects.refresh(kind)
        await self._requests.maps.refresh()
        requests = self._requests.read()
        workloads: Mapping[str, Workload] = {}
        if self._options.agent:
            needed = self._has_pods_port or any(request.pods for request in requests.values())
            workloads, new_gate = await self.workloads.read(needed)
            if new_gate:  # The chain that it waits for may be newer than the listing above.
                objects.mark_stale(CHAINS)
                await objects.refresh(CHAINS)
                requests = self._requests.read()
        sets = self._attachment_sets.read() if self._options.agent else {}
        budget = quota.budget(objects[QUOTAS].values(), objects[PODS].values(), self._options)
        return NamespaceState(requests, self._cores.states(), *budget, workloads, sets)

    async def load(self) -> tuple[Layout, dict[str, str]]:
        # New chains get new pod names, so they never wait for the pods of deleted ones.
        oldest = next((request.uid for request in self._requests.read().values()), "")
        stored = self._storage.load() or (Layout(prefix=f"coco-{digest(oldest)[:5]}"), {})
        self._has_pods_port = _has_pods_port(stored[0])
        return stored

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

    def tunnel_key(self, claim: str) -> str:
        return hmac.digest(self._key, f"tunnel {claim}".encode(), "sha256").hex()[:KEY_LENGTH]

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
        """Updates the NetworkPolicies. If one is refused it returns why, and no pod starts."""
        objects, chains = self._objects, [entry.wanted.chain for entry in layout.chains.values()]
        wanted = []
        if self._options.network_policy and chains:
            wanted.append(network_policy.build(chains, self._options))
            if _has_pods_port(layout):
                await objects.refresh(ALL_POLICIES)
                wanted += tunnel_policies.build(layout, objects[ALL_POLICIES].values())
        for policy in wanted:
            try:
                await objects.ensure(POLICIES, policy)
            except ApiError as error:
                if not error.is_refusal:
                    raise
                name = policy["metadata"]["name"]
                return ApiError(error.status, f"its NetworkPolicy {name}: {error}")
        kept = {policy["metadata"]["name"] for policy in wanted}
        await objects.delete(POLICIES, objects[POLICIES].keys() - kept)
        return None

    async def expose(
        self, layout: Layout, ports: Mapping[PortName, ServiceTarget]
    ) -> dict[PortName, Endpoint | Problem]:
        return await services.expose(self._objects, layout, ports)

    async def attach(
        self,
        layout: Layout,
        sets: Mapping[SetName, AttachmentSetSpec],
        gate_labels: Mapping[str, str | None],
    ) -> dict[str, Problem]:
        if not self._options.agent:
            return {}
        self._has_pods_port = _has_pods_port(layout)
        problems = await self._attachment_sets.write(layout, sets)
        await gates.set_labels(self._objects.api, self._objects.namespace, gate_labels)
        return problems

    async def remove_unused(self, layout: Layout) -> None:
        await self._cores.keep_only(layout.pools)
        await self._storage.prune(layout)

    async def record(self, decision: Event) -> None:
        metrics.DECISIONS.labels(decision.reason).inc()
        for name in decision.chains:
            if chain := self._objects[CHAINS].get(name):
                kind = "Warning" if decision.reason in (CALLED_OFF, NO_HANDOVER) else "Normal"
                await status_writer.record_event(self._objects, chain, kind, *decision[:2])

    async def notify(self, notices: Sequence[PodNotice]) -> None:
        self._notified.intersection_update(notices)
        for notice in [n for n in notices if n not in self._notified][:_NOTICES_PER_PASS]:
            self._notified.add(notice)
            if chain := self._objects[CHAINS].get(notice.chain):
                kind = "Warning" if notice.reason == PASSED_OVER else "Normal"
                await status_writer.record_event(self._objects, chain, kind, *notice[2:])

    async def publish(self, statuses: Mapping[str, ChainStatus]) -> None:
        async def publish(name: str) -> None:
            try:
                await status_writer.publish(self._objects, name, statuses[name])
            except ApiError as error:
                if error.status not in (404, 409):  # It was deleted meanwhile.
                    raise

        await for_each(statuses, publish)
