"""The whole loop, with real cores and packets."""

import asyncio
import contextlib
import time

import aiohttp
import pytest

from coco.control.loop import Loop
from coco.control.settings import Settings
from coco.local.backend import LocalBackend
from coco.local.run import Run
from coco.scaling.scaler import Policy
from testbed.manifests import chain, element, profile, requests

SETTINGS = Settings(
    policy=Policy(cooldown_seconds=0.5, quiet_seconds=2, trust_profiles=True), poll_seconds=0.1
)


def sending(kpps, filter_cost=0.02):
    """Each MB/s takes 19% of a core in `log` and in `ids`, by their profiles."""
    profiles = (
        profile("f", filter_cost),
        profile("l", 0.19, "logger"),
        profile("i", 0.19, "analyzer"),
    )
    elements = element("filter", "f"), element("log", "l"), element("ids", "i")
    ports = {"ingress": {"generator": {"rate": f"{kpps}kpps"}}, "egress": {"sink": {}}}
    return requests(*profiles, chain("c", *elements, throughput="2kpps", packetSize=1000, **ports))


class Remembering(LocalBackend):
    stored = None

    async def store(self, layout, configs):
        self.stored = layout, dict(configs)

    async def load(self):
        return self.stored or await super().load()


@contextlib.asynccontextmanager
async def started():
    """Runs the chain with the cut after `filter`, as in the paper."""
    backend = Remembering(sending(1, filter_cost=0.3))
    async with aiohttp.ClientSession() as session:
        try:
            run = Run({"": Loop(backend, SETTINGS, session)}, [], backend.cpus)
            await run.until_ready()
            backend.requests = sending(1)
            await run.until_ready()
            assert cores(run) == {"filter": {"core-1"}, "log": {"core-2"}, "ids": {"core-2"}}
            yield run, backend, session
            totals = (await run.drain())["c"]
            assert (totals.packets_out, totals.drops) == (totals.packets_in, {})
            reports = run.loops[""].cores.reports.values()
            stages = [s for r in reports for c in r.chains.values() for s in c.stages.values()]
            assert not any("reordered" in stage.events for stage in stages)
        finally:
            await backend.close()


def cores(run):
    found = {}
    for replica in run.loops[""].statuses["c"].elements:
        found.setdefault(replica.name, set()).add(replica.core)
    return found


async def until(run, check):
    deadline = time.monotonic() + 60
    while True:
        await asyncio.sleep(min(await run.step(), 0.1))
        entry = run.loops[""].layout.chains["c"]
        if not entry.previous and entry.live.placed == entry.wanted and check():
            return
        assert time.monotonic() < deadline


def test_load_that_rises_and_falls_is_followed_without_loss():
    async def scenario():
        async with started() as (run, backend, _):
            backend.requests = sending(3)
            await until(run, lambda: cores(run)["log"] == {"core-1"})
            assert [decision.reason for decision in backend.decisions] == ["PushAside"]
            assert len(backend.processes) == 2
            status = lambda: run.loops[""].statuses["c"]  # noqa: E731
            await until(run, lambda: int(status().elements[-1].cpu_limit[:-1]) > 570)
            backend.requests = sending(5)
            await until(run, lambda: status().cores > 2)
            backend.requests = sending(1)
            await until(
                run, lambda: cores(run)["log"] == {"core-2"} and len(backend.processes) == 2
            )
            assert {d.reason for d in backend.decisions} == {"PushAside", "ScaleOut", "ScaleIn"}

    asyncio.run(scenario())


async def progress(clients):
    reports = [(await client.report()).chains["c"] for client in clients.clients.values()]
    return {(report.epoch, report.settled) for report in reports}


@pytest.mark.parametrize("told", [0, 1, 2])
def test_an_operator_that_dies_in_a_handover_leaves_it_for_the_next(told):
    async def scenario():
        async with started() as (run, backend, session):
            clients = run.loops[""].cores
            push = clients.push

            async def die_while_pushing(plans, *rest):
                entry = backend.stored[0].chains["c"]
                if entry.live.placed.shares == entry.live.placed.home:
                    return await push(plans, *rest)
                await push(dict(list(plans.items())[:told]), *rest)
                raise SystemError

            backend.requests, clients.push = sending(3), die_while_pushing
            with pytest.raises(SystemError):
                await until(run, lambda: False)
            entry = backend.stored[0].chains["c"]
            # With no operator, the cores change their route only if all of them have the plan.
            epoch = (entry.live if told == 2 else entry.previous).route.epoch
            expected = {(epoch, True), (epoch, told != 1)}
            async with asyncio.timeout(60):
                while await progress(clients) != expected:  # noqa: ASYNC110
                    await asyncio.sleep(0.01)
            run.loops = {"": Loop(backend, SETTINGS, session)}
            await until(run, lambda: cores(run)["log"] == {"core-1"})

    asyncio.run(scenario())
