"""The running cores of a namespace: their latest reports, and bringing them their plans."""

import asyncio
import time
from collections.abc import Mapping

import aiohttp

from coco.control.backend import Backend, CoreState
from coco.control.core_client import CoreClient, CoreError
from coco.control.layout import Layout
from coco_elements.protocol.plan import CorePlan, Peer
from coco_elements.protocol.report import CoreReport

# One late answer from a busy core is no reason to call its chains broken.
_GRACE_SECONDS = 3


class Fleet:
    def __init__(self, session: aiohttp.ClientSession, backend: Backend) -> None:
        self.reports: dict[str, CoreReport] = {}
        self.errors: dict[str, str] = {}
        self.clients: dict[str, CoreClient] = {}
        self._session, self._backend = session, backend
        self._heard: dict[str, tuple[float, Peer]] = {}

    async def poll(self, layout: Layout, cores: Mapping[str, CoreState]) -> None:
        addresses = {
            name: state.control
            for name, state in cores.items()
            if state.control and name in layout.pools
        }
        backend = self._backend
        tokens = {pool: backend.token(pool) for pool in set(layout.pools.values())}
        self.clients = {
            name: CoreClient(self._session, name, at, tokens[layout.pools[name]], backend.term)
            for name, at in addresses.items()
        }
        self.errors = {}
        self._heard = {n: heard for n, heard in self._heard.items() if heard[1] == addresses.get(n)}
        self.reports = {name: r for name, r in self.reports.items() if name in self._heard}
        await asyncio.gather(*(self._poll(name, at) for name, at in addresses.items()))

    async def push(self, plans: Mapping[str, CorePlan], configs: Mapping[str, str]) -> None:
        await asyncio.gather(
            *(
                self._push(plan, configs)
                for name, plan in plans.items()
                if name in self.reports and self.reports[name].plan != plan.digest
            )
        )

    async def dismiss(self, layout: Layout) -> None:
        """Lets go of the cores that the layout lacks."""
        gone = {name: self.clients.pop(name) for name in self.clients.keys() - layout.pools.keys()}
        await asyncio.gather(*(core.leave() for name, core in gone.items() if name in self.reports))

    async def _poll(self, name: str, at: Peer) -> None:
        try:
            self.reports[name] = await self.clients[name].report()
            self._heard[name] = time.monotonic(), at
        except CoreError as error:
            slow = isinstance(error.__cause__, TimeoutError) and name in self._heard
            if not slow or time.monotonic() - self._heard[name][0] > _GRACE_SECONDS:
                self.reports.pop(name, None)
                self._heard.pop(name, None)
                self.errors[name] = str(error)

    async def _push(self, plan: CorePlan, configs: Mapping[str, str]) -> None:
        lacking = {e.config for e in plan.elements} - set(self.reports[plan.core].configs)
        try:
            sent = {digest: configs[digest] for digest in lacking if digest in configs}
            self.reports[plan.core] = await self.clients[plan.core].push(plan, sent)
        except CoreError as error:
            self.errors[plan.core] = str(error)
