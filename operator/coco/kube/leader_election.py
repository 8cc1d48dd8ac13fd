"""Leader election with a Lease.

The client library's elector is not used, since it lacks two things: a term, by which cores reject a
former leader, and the time until which this process is sure to be the leader.
"""

import asyncio
import contextlib
import logging
import time
from datetime import UTC, datetime

from coco.api.schema import GROUP
from coco.kube.client.api import LEASES, MANAGED_BY, Api, ApiError, Object

log = logging.getLogger(__name__)
NAME = "coco-leader"
TERM = f"{GROUP}/term"
# These are Kubernetes's defaults. A leader stops 5 s before another may take over.
_DURATION_SECONDS, _RENEW_DEADLINE_SECONDS, _RETRY_SECONDS = 15, 10, 2


def _now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


class Lease:
    def __init__(self, api: Api, namespace: str, identity: str) -> None:
        self._api, self._namespace, self._identity = api, namespace, identity
        self._term, self._leading_until = 0, 0.0
        # The holder's clock is not trusted. A Lease expires when it has not changed for a while.
        self._seen, self._seen_at = "", 0.0

    @property
    def leading(self) -> bool:
        return time.monotonic() < self._leading_until

    def term(self) -> int:
        """Returns the current term, or raises ApiError if this process is not the leader."""
        if not self.leading:
            raise ApiError(0, "this operator is not the leader")
        return self._term

    async def acquire(self) -> None:
        """Waits until this process is the leader."""
        while not await self._try(renewing=False):  # noqa: ASYNC110
            await asyncio.sleep(_RETRY_SECONDS)
        log.info("%s leads, in term %d", self._identity, self._term)

    async def hold(self) -> None:
        """Keeps renewing the Lease, and returns when the leadership is lost."""
        while self.leading:
            await asyncio.sleep(_RETRY_SECONDS)
            if self.leading:
                await self._try(renewing=True)
        log.warning("%s no longer leads", self._identity)

    async def release(self) -> None:
        """Gives up the Lease, so that the next leader need not wait for it to expire."""
        if self.leading:
            self._leading_until = 0
            body = {"metadata": {"resourceVersion": self._seen}, "spec": {"holderIdentity": None}}
            with contextlib.suppress(ApiError, TimeoutError):
                request = self._api.request("PATCH", LEASES.path(self._namespace, NAME), body)
                await asyncio.wait_for(request, _RETRY_SECONDS)

    async def _try(self, renewing: bool) -> bool:
        try:
            return await asyncio.wait_for(self._claim(renewing), 2 * _RETRY_SECONDS)
        except (ApiError, TimeoutError) as error:
            log.warning("the Lease cannot be acquired or renewed: %s", str(error) or "no answer")
            return False

    async def _read(self) -> Object:
        try:
            lease = await self._api.request("GET", LEASES.path(self._namespace, NAME))
        except ApiError as error:
            if error.status != 404:
                raise
            body = {"metadata": {"name": NAME, "labels": MANAGED_BY}}
            lease = await self._api.request("POST", LEASES.path(self._namespace), body)
        if (version := lease["metadata"]["resourceVersion"]) != self._seen:
            self._seen, self._seen_at = version, time.monotonic()
        return lease

    async def _claim(self, renewing: bool) -> bool:
        started, lease = time.monotonic(), await self._read()
        spec = lease.get("spec", {})
        written = lease["metadata"].get("annotations", {}).get(TERM, "")
        holder, term = spec.get("holderIdentity"), int(written) if written.isdecimal() else 0
        change: Object = {"renewTime": _now()}
        if renewing and (holder, term) != (self._identity, self._term):
            self._leading_until = 0
            return False
        if not renewing:
            if holder not in (None, "", self._identity) and (
                started - self._seen_at < _DURATION_SECONDS
            ):
                return False
            # The clock is included so that terms keep rising even if the Lease was deleted.
            term = max(term + 1, self._term + 1, time.time_ns() // 10**6)
            change |= {
                "holderIdentity": self._identity,
                "acquireTime": _now(),
                "leaseDurationSeconds": _DURATION_SECONDS,
                "leaseTransitions": spec.get("leaseTransitions", 0) + (holder != self._identity),
            }
        body = {"metadata": {"resourceVersion": self._seen, "annotations": {TERM: str(term)}}}
        path = LEASES.path(self._namespace, NAME)
        lease = await self._api.request("PATCH", path, body | {"spec": change})
        self._seen, self._seen_at = lease["metadata"]["resourceVersion"], time.monotonic()
        self._term, self._leading_until = term, started + _RENEW_DEADLINE_SECONDS
        return True
