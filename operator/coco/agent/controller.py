"""The agent's loop: it applies this node's AttachmentSets, and reports in their status."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

from coco.agent import api_client
from coco.agent.api_client import ApiClient, Sets
from coco.agent.attach import Wanted
from coco.agent.health_check import HealthCheck
from coco.agent.netlink.steering_rules import Mode
from coco.agent.node import Node
from coco.api.attachment_set import AttachmentSet, AttachmentSetStatus, AttachmentState

log = logging.getLogger(__name__)
SetName = tuple[str, str]
# The time between two passes, and that while a pod is on its way soon after a change.
_IDLE_SECONDS, _BUSY_SECONDS, _STILL_BUSY_SECONDS = 5.0, 0.2, 10.0


class Controller:
    def __init__(self, api: ApiClient) -> None:
        self._api, self._node = api, Node()
        # Only this thread enters pods, so no socket of the agent's is ever opened in one.
        self._thread = ThreadPoolExecutor(1)
        self._sets: Sets = {}
        self._checks: dict[str, HealthCheck] = {}  # by the revision of the steering settings
        self._owners: dict[str, SetName] = {}  # the set that each pod was last attached for
        self._changed, self._changed_at = asyncio.Event(), 0.0

    def on_change(self, sets: Sets) -> None:
        self._sets = sets
        self._wake()

    async def run(self) -> None:
        """Nothing is changed until the sets have been listed."""
        await self._changed.wait()
        while True:
            self._changed.clear()
            settled = await self._reconcile()
            recent = time.monotonic() - self._changed_at < _STILL_BUSY_SECONDS
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(
                    _BUSY_SECONDS if recent and not settled else _IDLE_SECONDS
                ):
                    await self._changed.wait()

    async def detach_all(self) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self._node.detach_all)

    def _wake(self) -> None:
        self._changed_at = time.monotonic()
        self._changed.set()

    async def _reconcile(self) -> bool:
        """Makes one pass, and returns whether it left nothing to do."""
        sets = {name: found for name, found in self._sets.items() if found}
        self._update_checks(sets)
        modes = {name: self._mode(found) for name, found in sets.items()}
        wanted, undecided = dict[str, Wanted](), set[str]()
        for name, found in sets.items():
            if (mode := modes[name]) is None:
                undecided |= {pod.uid for pod in found.spec.pods}
                continue
            for pod in found.spec.pods:
                # A pod that moves to another chain is in two sets for a moment.
                if pod.uid not in wanted or self._owners.get(pod.uid) == name:
                    wanted[pod.uid] = Wanted(pod, found.spec.steering, mode)
        self._owners |= {
            pod.uid: name
            for name, found in sets.items()
            for pod in found.spec.pods
            if pod.uid in wanted and wanted[pod.uid].pod is pod
        }
        if len(sets) < len(self._sets):  # Any pod may be in the set that cannot be read.
            undecided |= self._node.uids
        states = await asyncio.get_running_loop().run_in_executor(
            self._thread, self._node.reconcile, wanted, undecided, time.monotonic()
        )
        self._owners = {uid: name for uid, name in self._owners.items() if uid in states}
        written = [await self._report(name, sets[name], states) for name in sets if modes[name]]
        return all(written) and all(s.state in ("Attached", "Bypassed") for s in states.values())

    def _update_checks(self, sets: Mapping[SetName, AttachmentSet]) -> None:
        needed = {found.spec.steering.revision: found.spec.steering for found in sets.values()}
        for revision in self._checks.keys() - needed.keys():
            self._checks.pop(revision).stop()
        for revision in needed.keys() - self._checks.keys():
            self._checks[revision] = HealthCheck(needed[revision], self._wake)

    def _mode(self, found: AttachmentSet) -> Mode | None:
        """None until the health check has a result, so that no pod is steered into a void."""
        spec = found.spec
        if (healthy := self._checks[spec.steering.revision].healthy) is None:
            return None
        return (
            Mode.BYPASS if spec.steering.bypass and not (healthy and spec.serving) else Mode.STEER
        )

    async def _report(
        self, name: SetName, found: AttachmentSet, states: Mapping[str, AttachmentState]
    ) -> bool:
        pods = [states[uid] for uid in sorted(states) if self._owners.get(uid) == name]
        status = AttachmentSetStatus(revision=found.spec.steering.revision, pods=pods)
        try:
            if (status.revision, pods) != (found.status.revision, found.status.pods):
                await self._api.write_status(*name, status)
        except api_client.ERRORS as error:
            log.warning("the status of %s/%s was not written: %s", *name, type(error).__name__)
            return False
        return True
