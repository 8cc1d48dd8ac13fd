"""Makes the pods of this node match what is wanted for them, in one level-triggered pass."""

import logging
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cache

from coco.agent import attach, sandboxes
from coco.agent.attach import AddressMissing, Wanted
from coco.agent.netlink.devices import POD_SIDE
from coco.agent.netlink.steering_rules import Mode
from coco.agent.sandboxes import Sandbox
from coco.api.attachment_set import AttachmentState

log = logging.getLogger(__name__)
# The tunnels of a pod that is no longer steered stay this long, for what is still in the chain.
DRAIN_SECONDS = 1.0
# How often the kernel's state is compared with what was set up, and a failure is tried again.
_VERIFY_SECONDS, _RETRY_SECONDS = 120.0, 2.0


@dataclass
class _Pod:
    sandbox: Sandbox
    wanted: Wanted | None = None  # None if an earlier agent attached it
    due: float = 0  # when to look at its namespace again
    state: AttachmentState | None = None
    detaching: bool = False


def _state(wanted: Wanted, state: str, message: str = "") -> AttachmentState:
    fields = {"uid": wanted.pod.uid, "address": wanted.pod.address}
    return AttachmentState.model_validate(fields | {"state": state, "message": message[:300]})


class Node:
    """Its methods block, and change the calling thread's network namespace while they run."""

    def __init__(self, find: Callable[[], Mapping[str, Sandbox]] = sandboxes.find) -> None:
        self._find = find
        self._pods = {
            uid: _Pod(found) for uid, found in find().items() if found.has_device(POD_SIDE)
        }

    @property
    def uids(self) -> set[str]:
        return set(self._pods)

    def reconcile(
        self, wanted: Mapping[str, Wanted], undecided: Collection[str], now: float
    ) -> dict[str, AttachmentState]:
        """Returns each pod's state, by uid. The `undecided` pods are left as they are."""
        self._pods = {uid: pod for uid, pod in self._pods.items() if pod.sandbox.exists()}
        states, find = {}, cache(self._find)
        for uid, settings in wanted.items():
            if uid not in self._pods and uid in find():
                self._pods[uid] = _Pod(find()[uid])
            if uid in self._pods:
                self._attach(uid, settings, now)
            else:
                states[uid] = _state(settings, "Waiting", "it has no process on the node")
        for uid in self._pods.keys() - wanted.keys() - set(undecided):
            self._detach(uid, now)
        return states | {uid: pod.state for uid, pod in self._pods.items() if pod.state}

    def detach_all(self) -> None:
        for uid in list(self._pods):
            self._remove(uid)

    def _attach(self, uid: str, wanted: Wanted, now: float) -> None:
        pod = self._pods[uid]
        if pod.wanted == wanted and now < pod.due and not pod.detaching:
            return
        pod.wanted, pod.detaching, pod.due = wanted, False, now + _RETRY_SECONDS
        try:
            with pod.sandbox.entered():
                attach.attach(wanted)
        except AddressMissing as error:
            state = _state(wanted, "Waiting", str(error))
        except Exception as error:  # One pod must not keep the agent from the others.
            if not isinstance(error, attach.ERRORS):
                log.exception("pod %s cannot be attached", wanted.pod.name)
            state = _state(wanted, "Failed", str(error))
        else:
            state = _state(wanted, "Attached" if wanted.mode == Mode.STEER else "Bypassed")
            pod.due = now + _VERIFY_SECONDS
        if state != pod.state:
            log.info("pod %s: %s", wanted.pod.name, state.message or state.state.lower())
        pod.state = state

    def _detach(self, uid: str, now: float) -> None:
        pod = self._pods[uid]
        if pod.wanted and pod.state and pod.state.state == "Attached":
            self._attach(uid, pod.wanted._replace(mode=Mode.BYPASS), now)
            pod.state = _state(pod.wanted, "Detaching")
            pod.detaching, pod.due = True, now + DRAIN_SECONDS
        elif not pod.detaching or now >= pod.due:
            pod.detaching, pod.due = True, now + _RETRY_SECONDS
            self._remove(uid)

    def _remove(self, uid: str) -> None:
        pod = self._pods[uid]
        name = pod.wanted.pod.name if pod.wanted else uid
        try:
            if pod.sandbox.has_device(POD_SIDE):
                with pod.sandbox.entered():
                    attach.detach()
        except attach.ERRORS as error:
            log.warning("pod %s cannot be detached: %s", name, error)
        else:
            log.info("pod %s: detached", name)
            del self._pods[uid]
