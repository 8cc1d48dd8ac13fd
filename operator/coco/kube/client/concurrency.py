"""Sends independent requests side by side. One by one, a pass would wait out every round trip."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

T = TypeVar("T")
# Enough to hide the round trips, and few enough to stay in the API server's fair share.
_AT_ONCE = 8


async def for_each(items: Iterable[T], act: Callable[[T], Awaitable[None]]) -> None:
    """After an error nothing more is begun. It is raised once those under way have ended."""
    left, errors = iter(items), list[Exception]()

    async def work() -> None:
        try:
            for item in left:
                await act(item)
                if errors:
                    return
        except Exception as error:
            errors.append(error)

    await asyncio.gather(*(work() for _ in range(_AT_ONCE)))
    if errors:
        raise errors[0]
