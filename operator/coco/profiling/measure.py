"""Runs an element on a real, pinned core, between a generator and a sink, at several speeds."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import AsyncIterator, Callable, Iterable

import aiohttp

from coco.control.core_client import CoreClient, CoreError
from coco.local.backend import CpuAllocator
from coco.local.process import CoreProcess
from coco.local.run import RunError
from coco.placement.assignment import even_shares
from coco.profiling.fit import Sample
from coco.scaling.load import readings
from coco_elements.protocol.plan import (
    EGRESS,
    INGRESS,
    ChainPlan,
    CorePlan,
    ElementPlan,
    GeneratorPlan,
    Route,
    Stage,
    digest,
)
from coco_elements.protocol.report import BAD_CONFIG

SIZES = 64, 512, 1500
# Of the most that the core carries. At 100% buffers are full, and miss the cache.
FRACTIONS = 0.2, 0.4, 0.6, 0.8
_BURST = 12_000  # packets, which a generator can hold back
_NAME, _FLOOD_PPS, _SETTLE_SECONDS, _DRAIN_SECONDS = "profile", 1e8, 0.3, 10


class BadConfig(RunError):
    """The core has refused the element's config."""


def in_bursts(source: GeneratorPlan, pps: float) -> GeneratorPlan:
    """The paper floods an element under a CPU quota, so it works in full batches or not at all.

    Bursts do the same. Thin traffic would show the cost of waking, which a core sheds as it fills,
    and which would be reserved once for every element.
    """
    return source.model_copy(update={"pps": pps, "burst_seconds": min(0.02, _BURST / pps)})


class Probe:
    def __init__(self, client: CoreClient, kind: str, config: str) -> None:
        self._client, self._config = client, config
        self._element = ElementPlan(name=kind, type=kind, config=digest(config))
        self._epoch = 0

    async def sample(self, source: GeneratorPlan, seconds: float) -> Sample:
        self._epoch += 1
        works = {INGRESS: source, _NAME: self._element, EGRESS: GeneratorPlan()}
        stages = (
            Stage.model_validate({"name": name, "work": work, "shares": even_shares([_NAME])})
            for name, work in works.items()
        )
        chain = ChainPlan(name=_NAME, route=Route(epoch=self._epoch, stages=tuple(stages)))
        configs = {self._element.config: self._config}
        await self._client.push(CorePlan(core=_NAME, chains=(chain,)), configs)
        deadline = time.monotonic() + _DRAIN_SECONDS
        while True:
            await asyncio.sleep(_SETTLE_SECONDS)
            before = await self._client.report()
            # What a flood has left behind would be measured too.
            if before.chains[_NAME].queued < 2 * _BURST or time.monotonic() > deadline:
                break
        await asyncio.sleep(seconds)
        after = await self._client.report()
        for stage in after.chains[_NAME].stages.values():
            if error := stage.error:
                raise BadConfig(error) if error.startswith(BAD_CONFIG) else RunError(error)
        rates = readings.between(before, after)
        if not (served := rates.chains[_NAME].stages[_NAME].served).mpps:
            raise RunError(f"no packet passed in {seconds:g} s")
        return Sample(served, rates.charged(_NAME, _NAME))


@contextlib.asynccontextmanager
async def _probing(kind: str, config: str) -> AsyncIterator[Probe]:
    token = secrets.token_hex(16)
    process = await CoreProcess.start(_NAME, token, [CpuAllocator().take()])
    try:
        while not (control := process.state.control):
            if problem := process.state.problem:
                raise RunError(f"the core {problem.message}")
            await asyncio.sleep(0.05)
        async with aiohttp.ClientSession() as session:
            yield Probe(CoreClient(session, _NAME, control, token), kind, config)
    except CoreError as error:
        raise RunError(f"the core {error}") from error
    finally:
        await process.stop()


async def measure(
    kind: str,
    config: str,
    sources: Iterable[GeneratorPlan],
    seconds: float,
    show: Callable[[Sample], None],
) -> list[Sample]:
    """Takes the config as JSON, and the kinds of traffic to try. Raises RunError."""
    samples = []
    async with _probing(kind, config) as probe:
        for source in sources:
            most = await probe.sample(source.model_copy(update={"pps": _FLOOD_PPS}), seconds)
            for fraction in FRACTIONS:
                pps = fraction * most.load.mpps * 1e6
                samples.append(await probe.sample(in_bursts(source, pps), seconds))
                show(samples[-1])
    return samples
