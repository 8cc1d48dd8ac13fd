"""Talks to cores' control endpoints."""

import contextlib
from collections.abc import Callable, Mapping

import aiohttp

from coco_elements.protocol.plan import TERM_HEADER, CorePlan, Peer, Push
from coco_elements.protocol.report import CoreReport

_POLL = aiohttp.ClientTimeout(total=2)
# A core builds its elements' tables before it answers.
_PUSH = aiohttp.ClientTimeout(total=30, sock_connect=2)


class CoreError(Exception):
    """A core did not answer, or refused."""


class CoreClient:
    def __init__(
        self,
        session: aiohttp.ClientSession,
        name: str,
        at: Peer,
        token: str,
        term: Callable[[], int] = lambda: 0,
    ) -> None:
        self._session, self._name, self._term = session, name, term
        self._url = (
            f"http://[{at.host}]:{at.port}" if ":" in at.host else f"http://{at.host}:{at.port}"
        )
        self._headers = {"Authorization": f"Bearer {token}"}

    async def report(self) -> CoreReport:
        return await self._ask("GET", "/report", None, _POLL)

    async def push(self, plan: CorePlan, configs: Mapping[str, str]) -> CoreReport:
        body = Push(plan=plan, configs=dict(configs)).model_dump_json()
        return await self._ask("PUT", "/plan", body, _PUSH)

    async def drain(self) -> CoreReport:
        """Makes the core's ports stop receiving, for good."""
        return await self._ask("POST", "/drain", None, _POLL)

    async def leave(self) -> None:
        """Tells the core that no handover is to come, so that it stops at once when told to."""
        with contextlib.suppress(CoreError):
            await self._ask("POST", "/leave", None, _POLL)

    async def _ask(
        self, method: str, path: str, body: str | None, limit: aiohttp.ClientTimeout
    ) -> CoreReport:
        try:
            async with self._session.request(
                method,
                self._url + path,
                data=body,
                headers=self._headers | {TERM_HEADER: str(self._term())},
                timeout=limit,
                allow_redirects=False,
            ) as response:
                text = await response.text()
            if response.status != 200:
                raise CoreError(f"answered {response.status}: {text[:200].strip()}")
            report = CoreReport.model_validate_json(text)
        except (aiohttp.ClientError, TimeoutError) as error:
            raise CoreError(f"does not answer ({type(error).__name__})") from error
        except ValueError as error:
            raise CoreError("sent a report that cannot be read") from error
        if report.core != self._name:
            raise CoreError("has lost its address to another core")
        return report
