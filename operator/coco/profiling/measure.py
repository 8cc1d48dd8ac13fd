"""Runs an element on a real, pinned core, between a generator and a sink, at several rates.

A machine's speed drifts, and other programs take a changing part of the CPU. If the rates were
measured one after another, that would show up as a difference between them. So all rates are
visited in turn for a short time, over several rounds, and each sample is the mean of its visits.
"""

import asyncio
import contextlib
import secrets
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Sequence
from itertools import pairwise, product
from statistics import fmean, median

import aiohttp

from coco.api.units import Load
from coco.control.core_client import CoreClient, CoreError
from coco.local.backend import CpuAllocator
from coco.local.process import CoreProcess
from coco.local.run import RunError
from coco.placement.assignment import even_shares
from coco.profiling.fit import Sample
from coco.scaling.load import readings
from coco.scaling.load.readings import CoreRates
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
from coco_elements.protocol.report import BAD_CONFIG, CoreReport

SIZES = 64, 512, 1500
# Fractions of the most that the core carries. At 100% its full buffers miss the CPU's cache.
FRACTIONS = 0.2, 0.4, 0.6, 0.8
# Rounds go up and down the rates by turns, so an even number of them cancels a steady drift.
_ROUNDS = 4
_BURST_SECONDS = 0.02
_BURST_PACKETS = 12_000  # A generator that is owed many more than this drops them.
_LEAST_VISIT_SECONDS = 0.05
# A visit waits at most this long for the core to work off the backlog of the one before.
_CATCH_UP_SECONDS = 0.5
# The search for the most that the core carries starts at this rate, and first takes so many visits.
_START_PPS, _WARM_UP_VISITS = 1000, 3
_REPORTS_TIMED = 5
_PATIENCE_SECONDS = 10
_NAME = "profile"


class BadConfig(RunError):
    """The core has refused the element's config."""


def _served(rates: CoreRates) -> Load:
    return rates.chains[_NAME].stages[_NAME].served


def in_bursts(source: GeneratorPlan, pps: float, seconds: float = _BURST_SECONDS) -> GeneratorPlan:
    """Sends `pps` in large bursts, so that the element works on full batches or not at all.

    The paper gets the same effect by flooding an element under a CPU quota. Evenly spaced packets
    would add the cost of waking up, which a busy core does not pay.
    """
    burst_seconds = min(seconds, _BURST_PACKETS / pps)
    return source.model_copy(update={"pps": pps, "burst_seconds": burst_seconds})


class Probe:
    """Measures one element on a running core."""

    def __init__(self, client: CoreClient, kind: str, config: str) -> None:
        self._client, self._config = client, config
        self._element = ElementPlan(name=kind, type=kind, config=digest(config))
        self._epoch = 0
        self._report_seconds = 0.0

    async def start(self) -> None:
        """Loads the element, and measures what a report costs, which visits leave out."""
        await self._send(GeneratorPlan())
        times = [(await self._client.report()).cpu_seconds for _ in range(_REPORTS_TIMED + 1)]
        self._report_seconds = median(later - earlier for earlier, later in pairwise(times))

    async def most_pps(self, source: GeneratorPlan, estimate: float) -> float:
        """The most that the core carries with the CPU time that it gets at present.

        It is offered twice the estimate, since a flood would leave a slow element a long backlog.
        """
        await self._send(in_bursts(source, 2 * estimate))
        await asyncio.sleep(_BURST_SECONDS)
        rates = await self._watch(await self._client.report(), _LEAST_VISIT_SECONDS)
        return 1e6 * _served(rates).mpps / rates.busy

    async def visit(self, source: GeneratorPlan, seconds: float) -> Sample:
        """Sends this traffic, and measures once the core has caught up with it."""
        await self._send(source)
        first, deadline = await self._client.report(), time.monotonic() + _CATCH_UP_SECONDS
        while True:
            await asyncio.sleep(_BURST_SECONDS)
            before = await self._client.report()
            if before.idle_seconds > first.idle_seconds or time.monotonic() > deadline:
                break
        rates = await self._watch(before, seconds)
        return Sample(_served(rates), rates.charged(_NAME, _NAME))

    async def _watch(self, before: CoreReport, seconds: float) -> CoreRates:
        """The rates over `seconds`, or over a multiple of that if no packet has passed by then."""
        deadline, reporting = time.monotonic() + _PATIENCE_SECONDS, 0.0
        while True:
            await asyncio.sleep(seconds)
            after = await self._client.report()
            reporting += self._report_seconds
            for stage in after.chains[_NAME].stages.values():
                if error := stage.error:
                    raise BadConfig(error) if error.startswith(BAD_CONFIG) else RunError(error)
            rates = readings.between(before, after)
            if _served(rates).mpps:
                in_stages = sum(stage.cpu for stage in rates.stages)
                cpu = rates.cpu - reporting / (after.uptime - before.uptime)
                return rates._replace(cpu=max(in_stages, cpu))
            if time.monotonic() > deadline:
                raise RunError(f"no packet passed through the element in {_PATIENCE_SECONDS} s")

    async def _send(self, source: GeneratorPlan) -> None:
        works = {INGRESS: source, _NAME: self._element, EGRESS: GeneratorPlan()}
        stages = (
            Stage.model_validate({"name": name, "work": work, "shares": even_shares([_NAME])})
            for name, work in works.items()
        )
        configs = {} if self._epoch else {self._element.config: self._config}
        self._epoch += 1
        chain = ChainPlan(name=_NAME, route=Route(epoch=self._epoch, stages=tuple(stages)))
        await self._client.push(CorePlan(core=_NAME, chains=(chain,)), configs)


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


def _mean(visits: Sequence[Sample]) -> Sample:
    load = Load(fmean(v.load.mbps for v in visits), fmean(v.load.mpps for v in visits))
    return Sample(load, fmean(visit.cpu for visit in visits))


def _at_fraction(source: GeneratorPlan, fraction: float, most_pps: float) -> GeneratorPlan:
    """A lower rate has fewer bursts of the same size, so a packet costs the same at any rate."""
    return in_bursts(source, fraction * most_pps, _BURST_SECONDS * max(FRACTIONS) / fraction)


async def measure(
    kind: str,
    config: str,
    sources: Sequence[GeneratorPlan],
    seconds: float,
    on_progress: Callable[[str], None],
) -> list[Sample]:
    """Returns a sample for each kind of traffic in `sources` at each of the FRACTIONS.

    `config` is JSON, and `seconds` is how long each sample is measured in all. Raises RunError.
    """
    visit_seconds = max(_LEAST_VISIT_SECONDS, seconds / _ROUNDS)
    visits: dict[tuple[GeneratorPlan, float], list[Sample]] = defaultdict(list)
    most = dict.fromkeys(sources, float(_START_PPS))
    async with _probing(kind, config) as probe:
        on_progress("warming up")
        await probe.start()
        for source in [*sources] * _WARM_UP_VISITS:
            most[source] = await probe.most_pps(source, most[source])
        for number, source in product(range(_ROUNDS), sources):
            most[source] = await probe.most_pps(source, most[source])
            for fraction in reversed(FRACTIONS) if number % 2 else FRACTIONS:
                on_progress(f"round {number + 1} of {_ROUNDS}")
                traffic = _at_fraction(source, fraction, most[source])
                visits[source, fraction].append(await probe.visit(traffic, visit_seconds))
    return [_mean(found) for found in visits.values()]
