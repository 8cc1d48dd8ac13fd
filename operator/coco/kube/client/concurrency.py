"""Sends independent requests concurrently, so that a pass does not wait for each round trip."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

T = TypeVar("T")
# Enough to hide the round trips, and few enough to stay in the API server's fair share.
_AT_ONCE = 8


async def for_each(items: Iterable[T], act: Callable[[T], Awaitable[None]]) -> None:
    """Calls `act` on each item, a few at a time.

    After a call has failed, no more are started. The first error is raised once the calls in
    progress have ended.
    """
    left, errors = iter(items), list[Exception]()

    async def work() -> None:
        try:
            for item in left:
                if errors:
                    return
                await act(item)
        except Exception as error:
            errors.append(error)

    await asyncio.gather(*(work() for _ in range(_AT_ONCE)))
    if errors:
        raise errors[0]
