"""A cache of one namespace's objects, which skips writes that would change nothing.

A watch event only marks a kind as stale, and that kind is then listed again. The loop therefore
never acts on a cache that is half filled, or older than its own last write.
"""

import time
from collections.abc import Collection
from typing import Any

from coco.kube.client.api import Api, ApiError, Kind, Object
from coco.kube.client.concurrency import for_each

# Kinds are listed this often anyway, in case a watch has failed silently.
_RELIST_SECONDS = 30
# A refused write is not retried sooner, or it would be refused ten times a second.
_REFUSAL_SECONDS = 2
_LAST_APPLIED = "kubectl.kubernetes.io/last-applied-configuration"


def difference(wanted: Any, actual: Any) -> Any:
    """Returns the merge patch that gives `actual` the fields of `wanted`, or {} if it has them.

    A value of None in `wanted` removes that field.
    """
    patch = {}
    for key, value in wanted.items():
        if isinstance(value, dict) and isinstance(actual.get(key), dict):
            if inner := difference(value, actual[key]):
                patch[key] = inner
        elif not _holds(value, actual.get(key)):
            patch[key] = value
    return patch


def _holds(wanted: Any, actual: Any) -> bool:
    if isinstance(wanted, dict) and isinstance(actual, dict):
        return not difference(wanted, actual)
    if isinstance(wanted, list) and isinstance(actual, list):
        return len(wanted) == len(actual) and all(map(_holds, wanted, actual))
    return bool(wanted == actual) or (wanted in ({}, []) and actual is None)


def is_terminating(item: Object) -> bool:
    return "deletionTimestamp" in item["metadata"]


def _without_bulky_metadata(item: Object) -> Object:
    item["metadata"].pop("managedFields", None)
    item["metadata"].get("annotations", {}).pop(_LAST_APPLIED, None)
    return item


class ObjectCache:
    def __init__(self, api: Api, namespace: str) -> None:
        self.api, self.namespace = api, namespace
        self.written_at = 0.0
        self._items: dict[Kind, dict[str, Object]] = {}
        self._listed: dict[Kind, float] = {}
        self._refused: dict[tuple[Kind, str], tuple[float, ApiError]] = {}

    def __getitem__(self, kind: Kind) -> dict[str, Object]:
        return self._items[kind]

    def on_change(self, kind: Kind, name: str, version: str | None) -> bool:
        """Marks the kind as stale unless this version is cached, and returns whether it did.

        The version is None for an object that was deleted.
        """
        known = self._items.get(kind, {}).get(name)
        if kind in self._listed and version == (known and known["metadata"]["resourceVersion"]):
            return False
        self._listed.pop(kind, None)
        return True

    def has(self, kind: Kind, name: str) -> bool:
        return name in self._items.get(kind, {})

    def mark_stale(self, kind: Kind) -> None:
        self._listed.pop(kind, None)

    async def refresh(self, kind: Kind) -> None:
        """Lists the kind again if it is stale."""
        now = time.monotonic()
        if kind in self._listed and now - self._listed[kind] < _RELIST_SECONDS:
            return
        # This is set before the request, so that a change during it leads to another listing.
        self._listed[kind] = now
        self._items.pop(kind, None)
        try:
            found = await self.api.request(
                "GET", kind.path(self.namespace), labelSelector=kind.selector
            )
        except ApiError:
            self._listed.pop(kind, None)
            raise
        self._items[kind] = {
            item["metadata"]["name"]: _without_bulky_metadata(item) for item in found["items"]
        }

    async def ensure(self, kind: Kind, wanted: Object) -> Object:
        """Creates or patches the object. One that the operator does not manage is never adopted."""
        name = wanted["metadata"]["name"]
        if name in self[kind]:
            return await self.patch(kind, name, difference(wanted, self[kind][name]))
        return await self._write(kind, name, "POST", kind.path(self.namespace), wanted)

    async def patch(self, kind: Kind, name: str, patch: Object, subresource: str = "") -> Object:
        known = self[kind][name]
        if not patch:
            return known
        # The uid keeps the patch from applying to a new object of the same name.
        metadata = patch.get("metadata", {}) | {"uid": known["metadata"]["uid"]}
        path = kind.path(self.namespace, name) + (f"/{subresource}" if subresource else "")
        return await self._write(kind, name, "PATCH", path, patch | {"metadata": metadata})

    async def delete(self, kind: Kind, names: Collection[str]) -> None:
        async def delete(name: str) -> None:
            if is_terminating(item := self[kind][name]):
                return
            body = {"preconditions": {"uid": item["metadata"]["uid"]}}
            try:
                await self.api.request("DELETE", kind.path(self.namespace, name), body)
            except ApiError as error:
                if error.status not in (404, 409):
                    raise
            finally:
                self._listed.pop(kind, None)

        await for_each(names, delete)

    async def _write(self, kind: Kind, name: str, method: str, path: str, body: Object) -> Object:
        now = time.monotonic()
        self._refused = {
            key: r for key, r in self._refused.items() if now - r[0] < _REFUSAL_SECONDS
        }
        if (kind, name) in self._refused:
            raise self._refused[kind, name][1].with_traceback(None)
        try:
            written = await self.api.request(method, path, body)
        except ApiError as error:
            self._listed.pop(kind, None)
            if error.is_refusal:
                self._refused[kind, name] = now, error
            raise
        self[kind][name], self.written_at = _without_bulky_metadata(written), time.monotonic()
        return written
