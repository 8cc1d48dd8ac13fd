"""The one place that writes a chain's status and Events. It skips what has not changed."""

import logging
from datetime import UTC, datetime

from coco.api.schema import API_VERSION
from coco.api.status import ChainStatus, Condition
from coco.control.report.chain_status import PROGRESSING
from coco.kube.client.api import CHAINS, EVENTS, ApiError, Object
from coco.kube.client.cache import ObjectCache

log = logging.getLogger(__name__)


def _now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _event_type(condition: Condition) -> str | None:
    """Returns the type of the Event for a changed condition, or None if it gets no Event."""
    if condition.type == "Ready":
        normal = condition.status == "True" or condition.reason in PROGRESSING
        return "Normal" if normal else "Warning"
    is_other = condition.type not in ("Reconciling", "Stalled")  # These two repeat Ready.
    if not is_other or condition.status == "True":
        return None
    return "Normal" if condition.reason == "Paused" else "Warning"


async def publish(objects: ObjectCache, name: str, status: ChainStatus) -> None:
    """Writes the status if it changed, and records an Event for each condition that did."""
    chain = objects[CHAINS][name]
    old = chain.get("status", {})
    before = {condition["type"]: condition for condition in old.get("conditions", ())}
    new = status.model_dump(exclude_none=True)
    to_announce = []
    for condition, written in zip(status.conditions or (), new["conditions"], strict=True):
        earlier = before.get(condition.type, {})
        same = earlier.get("status") == condition.status
        written["lastTransitionTime"] = (same and earlier.get("lastTransitionTime")) or _now()
        quiet = condition.reason in PROGRESSING and earlier.get("reason") in PROGRESSING
        if not quiet and (not same or earlier.get("message") != condition.message):
            to_announce.append(condition)
    if new == old:
        return
    # A merge patch removes only what it sets to null.
    patch = dict.fromkeys(old) | new
    for side in ("ingress", "egress"):
        if side in new:
            patch[side] = dict.fromkeys(old.get(side, ())) | new[side]
    await objects.patch(CHAINS, name, {"status": patch}, "status")
    for condition in to_announce:
        if kind := _event_type(condition):
            await record_event(objects, chain, kind, condition.reason, condition.message)


async def record_event(
    objects: ObjectCache, chain: Object, kind: str, reason: str, text: str
) -> None:
    """Logs a message and records it as an Event on the chain. A failure is only logged."""
    name, now = chain["metadata"]["name"], _now()
    level = logging.WARNING if kind == "Warning" else logging.INFO
    fields = {"namespace": objects.namespace, "chain": name, "reason": reason}
    log.log(level, "%s/%s: %s: %s", *fields.values(), text, extra=fields)
    about = {key: chain["metadata"][key] for key in ("name", "namespace", "uid")}
    event = {
        "metadata": {"generateName": f"{name[:50].rstrip('-.')}-"},
        "involvedObject": {"apiVersion": API_VERSION, "kind": "ServiceChain", **about},
        "type": kind,
        "reason": reason,
        "message": text[:1024],
        "source": {"component": "coco-sfc"},
        "firstTimestamp": now,
        "lastTimestamp": now,
        "count": 1,
    }
    try:
        await objects.api.request("POST", EVENTS.path(objects.namespace), event)
    except ApiError as error:
        log.warning("%s/%s: the Event was not recorded: %s", objects.namespace, name, error)
