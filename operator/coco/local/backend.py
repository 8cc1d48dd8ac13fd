"""Carries out the loop's decisions with child processes, and keeps nothing on disk."""

import asyncio
import os
import secrets
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from coco.api.attachment_set import AttachmentSetSpec
from coco.api.status import ChainStatus, Endpoint, Problem
from coco.control.backend import NamespaceState, PortName, ServiceTarget
from coco.control.layout import Layout
from coco.control.workloads import PodNotice, SetName
from coco.local.process import LOOPBACK, CoreProcess
from coco.manifests.resolve import Pool, Request
from coco.scaling.events import Event
from coco.scaling.pod_size import PodSize
from coco_elements.protocol.plan import CorePlan, digest, pod_of
from coco_elements.protocol.pod_tunnel import KEY_LENGTH


class CpuAllocator:
    """Hands out the least used CPU, highest first, since CPU 0 does most of the kernel's work."""

    def __init__(self) -> None:
        self.used = Counter(dict.fromkeys(sorted(os.sched_getaffinity(0), reverse=True), 0))

    def take(self) -> int:
        cpu = min(self.used, key=self.used.__getitem__)
        self.used[cpu] += 1
        return cpu

    @property
    def has_spare(self) -> bool:
        """Whether a CPU is left for everything else, so that the cores may poll."""
        return 0 in self.used.values()


class LocalBackend:
    def __init__(
        self,
        requests: Mapping[str, Request],
        budget: int | None = None,
        *,
        prefix: str = "core",
        cpus: CpuAllocator | None = None,
        address: str = LOOPBACK,
        records: Path | None = None,
    ) -> None:
        self.requests = requests
        self.processes: dict[str, CoreProcess] = {}
        self.decisions: list[Event] = []
        self._budget, self._prefix = budget, prefix
        self.cpus = cpus or CpuAllocator()
        self._address, self._records = address, records
        self._secret = secrets.token_hex(16)
        self._stopping: list[asyncio.Task[None]] = []

    async def observe(self) -> NamespaceState:
        cores = {n: s for process in self.processes.values() for n, s in process.states.items()}
        return NamespaceState(self.requests, cores, self._budget)

    async def load(self) -> tuple[Layout, dict[str, str]]:
        return Layout(prefix=self._prefix), {}

    async def store(self, layout: Layout, configs: Mapping[str, str]) -> None:
        """Stores nothing, since the cores end with this process."""

    def token(self, pool: Pool) -> str:
        return self._secret + pool.key

    def tunnel_key(self, claim: str) -> str:
        return digest(self._secret + claim)[:KEY_LENGTH]

    def term(self) -> int:
        return 0

    async def ensure_cores(
        self, layout: Layout, plans: Mapping[str, CorePlan], sizes: Mapping[str, PodSize]
    ) -> dict[str, Problem]:
        """Starts the missing cores. Sizes are ignored, since setting a CFS quota needs root."""
        missing = [name for name in dict.fromkeys(map(pod_of, plans)) if name not in self.processes]
        pinned = {
            name: [self.cpus.take() for _ in range(layout.pools[name].cpus)]
            for name in missing
            if layout.pools[name].cpu_policy == "Exclusive"
        }
        for name in missing:
            token, poll = self.token(layout.pools[name]), name in pinned and self.cpus.has_spare
            self.processes[name] = await CoreProcess.start(
                name, token, pinned.get(name, ()), self._address, self._records, poll=poll
            )
        return {}

    async def expose(
        self, layout: Layout, ports: Mapping[PortName, ServiceTarget]
    ) -> dict[PortName, Endpoint | Problem]:
        return {n: Endpoint(address=self._address, port=p.listen_port) for n, p in ports.items()}

    async def attach(
        self,
        layout: Layout,
        sets: Mapping[SetName, AttachmentSetSpec],
        gate_labels: Mapping[str, str | None],
    ) -> dict[str, Problem]:
        """Does nothing, since there are no pods here."""
        return {}

    async def remove_unused(self, layout: Layout) -> None:
        for name in self.processes.keys() - layout.pools.keys():
            process = self.processes.pop(name)
            self.cpus.used.subtract(process.cpus)
            self._stopping.append(asyncio.create_task(process.stop()))

    async def record(self, decision: Event) -> None:
        self.decisions.append(decision)

    async def notify(self, notices: Sequence[PodNotice]) -> None:
        """Does nothing, since there are no pods here."""

    async def publish(self, statuses: Mapping[str, ChainStatus]) -> None:
        """Does nothing, since the caller reads the statuses from the loop."""

    async def close(self) -> None:
        await self.remove_unused(Layout())
        await asyncio.gather(*self._stopping)
