import asyncio

import pytest

from coco.kube.client.concurrency import for_each


def test_all_are_done_but_only_some_at_once():
    running, counts, done = set(), [], []

    async def act(item):
        running.add(item)
        await asyncio.sleep(0)
        counts.append(len(running))
        running.remove(item)
        done.append(item)

    asyncio.run(for_each(range(100), act))
    assert (sorted(done), max(counts)) == (list(range(100)), 8)


def test_an_error_begins_nothing_more_and_cuts_nothing_short():
    done = []

    async def act(item):
        for _ in range(10 if item else 1):  # Item 0 fails while the others are under way.
            await asyncio.sleep(0)
        done.append(1 / item)

    with pytest.raises(ZeroDivisionError):
        asyncio.run(for_each(range(100), act))
    assert len(done) == 7


def test_nothing_begins_after_a_call_that_fails_without_waiting():
    begun = []

    async def act(item):
        begun.append(item)
        if item == 0:
            raise ValueError("refused")
        await asyncio.sleep(0)

    with pytest.raises(ValueError, match="refused"):
        asyncio.run(for_each(range(100), act))
    assert begun == [0]
