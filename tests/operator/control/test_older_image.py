"""The control loop with real cores of the last release, as under a plug-in's image."""

import asyncio
import contextlib

import aiohttp
import pytest

from coco.control.core_client import CoreClient
from coco.control.loop import Loop
from coco.control.settings import Settings
from coco.local.backend import LocalBackend
from coco_elements import features
from coco_elements.protocol.plan import CorePlan, digest
from testbed import release
from testbed.manifests import chain, element, requests

# The tests treat this field as one that was added after the release.
ADDED = "logger.payloadCrc"


@pytest.fixture(autouse=True)
def cores_of_the_release(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", release.environment()["PYTHONPATH"])
    monkeypatch.setattr(features, "ADDED", features.ADDED | {ADDED})


def logging_chain(**config):
    ports = {"ingress": {"generator": {"rate": "1kpps"}}, "egress": {"sink": {}}}
    return requests(chain("c", element("log", "logger", config=config), **ports))


@contextlib.asynccontextmanager
async def started(wanted):
    backend = LocalBackend(wanted)
    async with aiohttp.ClientSession() as session, contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(backend.close)
        yield Loop(backend, Settings(), session), backend


async def until_reason(loop, reason):
    while True:
        await loop.step()
        if (ready := loop.statuses["c"].condition("Ready")).reason == reason:
            return ready
        await asyncio.sleep(0.02)


def packets_out(loop):
    return sum(report.chains["c"].packets_out for report in loop.cores.reports.values())


def test_a_chain_that_asks_for_a_newer_feature_says_so_and_its_last_version_runs_on():
    async def scenario():
        async with started(logging_chain(payloadCrc=True)) as (loop, backend):
            ready = await until_reason(loop, "UnsupportedByImage")
            assert f"the image of core core-1 does not support {ADDED}" in ready.message
            assert loop.statuses["c"].holds("Stalled")
            assert loop.layout.chains["c"].live is None

            backend.requests = logging_chain()
            await until_reason(loop, "Running")
            running = loop.layout.chains["c"]

            backend.requests = logging_chain(payloadCrc=True)
            ready = await until_reason(loop, "UnsupportedByImage")
            assert ready.message.endswith("(the last good version runs on)")
            before = packets_out(loop)
            while packets_out(loop) == before:
                await loop.step()
            assert loop.layout.chains["c"] == running

    asyncio.run(scenario())


def test_a_plan_with_fields_that_the_core_ignores_is_pushed_only_once(monkeypatch):
    pushed, push = [], CoreClient.push

    async def counted(self, plan, *rest):
        pushed.append(plan.digest)
        return await push(self, plan, *rest)

    monkeypatch.setattr(CoreClient, "push", counted)
    # One more field changes the digest here, and not the digest that the core works out.
    monkeypatch.setattr(CorePlan, "digest", property(lambda p: digest(p.model_dump_json() + "new")))

    async def scenario():
        async with started(logging_chain()) as (loop, _):
            await until_reason(loop, "Running")
            for _ in range(5):
                await loop.step()

    asyncio.run(scenario())
    assert 0 < len(pushed) == len(set(pushed))
