"""Calibrates the base rate, and runs the step in load under one policy."""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import AsyncIterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import aiohttp

from coco.control.layout import Layout
from coco.control.loop import Loop
from coco.control.settings import Settings
from coco.demo import chain
from coco.demo.backend import SENDER, DemoBackend, Machine, set_up
from coco.demo.chain import FIRST, HOME, NAME, SECOND
from coco.local.run import Run, RunError
from coco.manifests.resolve import Request
from coco.scaling.events import Event
from coco.scaling.load import readings
from coco.scaling.load.readings import CoreRates
from coco.scaling.scaler import Policy
from coco_elements.protocol.plan import EGRESS
from coco_elements.protocol.report import BINS_PER_OCTAVE

STEP = 1.5
BEFORE_SECONDS, AFTER_SECONDS = 3.0, 5.0
# What counts as "after the step" begins here, when a good policy has long been done.
SETTLED_SECONDS = 2.0
_POLL_SECONDS = 0.1
_LEAD_SECONDS = 1.0
_WARM_UP_SECONDS = 1.5  # in which flow tables are first written to, and nothing is scaled
_FLOOD_PPS = 20e6
_BURST_SECONDS = 0.003  # of a core's time
_OVERLOAD = 1.1  # of the second core, after the step
# Packets that may be under way at the higher rate, beyond the most seen before, with no backlog.
_BACKLOG = 512


class Calibration(NamedTuple):
    costs: Mapping[str, float]  # of a core for each Mpps, by step
    link: float
    pps: float  # the base rate
    load: float  # of the second core at that rate
    yardstick: float  # the analyzer's own cost, which tells how fast the machine was


class Sample(NamedTuple):
    seconds: float  # since the step
    latencies: Counter[int]  # of the packets that arrived since the sample before
    queued: int
    analyzed: tuple[int, float]  # packets so far, and the CPU time that they took


class Trial(NamedTuple):
    samples: list[Sample]
    decisions: list[tuple[float, Event]]
    moved: float | None  # when the first move was complete
    cores: int
    packets: int
    lost: int
    reordered: int
    slowdown: float  # how much longer a packet took the analyzer than in the calibration

    def latency(self, start: float, end: float) -> float | None:
        """The median, in microseconds, of the packets that arrived between these times."""
        found = (sample.latencies for sample in self.samples if start < sample.seconds <= end)
        return median(sum(found, Counter()))

    @property
    def relief(self) -> float | None:
        """Seconds from the step until a move was done and the backlog gone."""
        usual = max((s.queued for s in self.samples if -1 < s.seconds <= 0), default=0)
        after = (s for s in self.samples if self.moved is not None and s.seconds >= self.moved)
        return next((max(0, s.seconds) for s in after if s.queued <= _BACKLOG + usual), None)


def median(latencies: Counter[int]) -> float | None:
    below, half = 0, latencies.total() / 2
    for number, count in sorted(latencies.items()):
        if below + count >= half:
            return float(2 ** ((number + (half - below) / count) / BINS_PER_OCTAVE))
        below += count
    return None


@contextlib.asynccontextmanager
async def _running(
    backend: DemoBackend, request: Request, layout: Layout, policy: Policy
) -> AsyncIterator[tuple[Run, Loop]]:
    """Scaling is paused to begin with."""
    backend.requests, backend.layout = {NAME: request._replace(paused=True)}, layout
    async with aiohttp.ClientSession() as session:
        loop = Loop(backend, Settings(layout.model, policy), session)
        run = Run({"": loop}, [], backend.cpus)
        await run.until_ready()
        yield run, loop


def _burst_seconds(machine: Machine) -> float:
    return _BURST_SECONDS / machine.capacity


async def _measure(machine: Machine, pps: float, seconds: int) -> dict[str, CoreRates]:
    """The rates of the slowest second: a machine that others share has good and bad ones."""
    async with set_up(machine) as backend:
        request, layout = chain.build(1, ((0, pps),), {}, 0, _burst_seconds(machine))
        async with _running(backend, request, layout, Policy()) as (run, loop):
            reports = []
            for _ in range(seconds + 1):
                for _ in range(round(1 / _POLL_SECONDS)):
                    await asyncio.sleep(_POLL_SECONDS)
                    await run.step()
                reports.append(dict(loop.cores.reports))
    found = (
        {core: readings.between(old[core], new[core]) for core in (FIRST, SECOND)}
        for old, new in pairwise(reports)
    )
    return max(found, key=lambda rates: rates[SECOND].cpu / _served(rates))


def _served(rates: Mapping[str, CoreRates]) -> float:
    if not (mpps := rates[SECOND].chains[NAME].stages["analyzer"].served.mpps):
        raise RunError("no packet passed for a second: is the machine too busy?")
    return mpps


async def calibrate(machine: Machine) -> Calibration:
    """Finds φ near the most that the chain can carry, and a base rate that the step overloads."""
    most = _served(await _measure(machine, _FLOOD_PPS, 1))
    # Full buffers do not fit the CPU's cache, so the figures are taken just short of them.
    rates = await _measure(machine, 0.9 * most * 1e6, 4)
    stages = {s: rates[core].chains[NAME].stages[s] for s, core in HOME.items() if core in rates}
    costs = {step: stage.cpu / stage.served.mpps for step, stage in stages.items()}
    yardstick = costs["analyzer"]
    # What the first core spends besides is for its two links.
    link = (rates[FIRST].cpu / stages["classifier"].served.mpps - costs["classifier"]) / 2
    whole = rates[SECOND].cpu / stages["analyzer"].served.mpps
    second = [step for step, core in HOME.items() if core == SECOND]
    overhead = max(1, (whole - link) / sum(costs[step] for step in second))
    costs |= {step: costs[step] * overhead for step in second}
    mpps = _OVERLOAD / whole / STEP
    return Calibration(costs, link, mpps * 1e6, mpps * whole, yardstick)


def _slowdown(samples: list[Sample], usual: float) -> float:
    """In the second around the step, before any policy has had an effect."""
    marks = [sample.analyzed for sample in samples if -0.7 < sample.seconds < 0.3] or [(0, 0)]
    return (marks[-1][1] - marks[0][1]) / max(1, marks[-1][0] - marks[0][0]) / usual - 1


async def trial(machine: Machine, calibration: Calibration, policy: Policy) -> Trial:
    costs, link, pps, _, yardstick = calibration
    samples, moved = [], None
    decisions: list[tuple[float, Event]] = []
    arrived: Counter[int] = Counter()
    async with set_up(machine) as backend:
        start = time.time() + _LEAD_SECONDS
        step = start + BEFORE_SECONDS
        request, layout = chain.build(
            pps, ((start, pps), (step, pps * STEP)), costs, link, _burst_seconds(machine)
        )
        async with _running(backend, request, layout, policy) as (run, loop):
            while (now := time.time() - step) < AFTER_SECONDS:
                if now > _WARM_UP_SECONDS - BEFORE_SECONDS:
                    backend.requests = {NAME: request}
                await run.step()
                reports = [r.chains[NAME] for r in loop.cores.reports.values() if NAME in r.chains]
                sinks = [report.stages[EGRESS] for report in reports if EGRESS in report.stages]
                before, arrived = arrived, sum((Counter(s.latencies) for s in sinks), Counter())
                analyzers = [r.stages["analyzer"] for r in reports if "analyzer" in r.stages]
                analyzed = sum(s.packets for s in analyzers), sum(s.cpu_seconds for s in analyzers)
                queued = sum(report.queued for report in reports)
                samples.append(Sample(now, arrived - before, queued, analyzed))
                decisions += [(now, decision) for decision in backend.decisions[len(decisions) :]]
                assert loop.layout
                entry = loop.layout.chains[NAME]
                if moved is None and decisions and not entry.previous and entry.live:
                    moved = now if entry.live.placed == entry.wanted else None
                await asyncio.sleep(max(0, now + step + _POLL_SECONDS - time.time()))
            cores = len(entry.cores - {SENDER})
            totals = (await run.drain())[NAME]
            stages = (
                s
                for r in loop.cores.reports.values()
                for c in r.chains.values()
                for s in c.stages.values()
            )
            reordered = sum(stage.events.get("reordered", 0) for stage in stages)
    lost = totals.packets_in - totals.packets_out
    slowdown = _slowdown(samples, yardstick * machine.capacity / 1e6)
    return Trial(samples, decisions, moved, cores, totals.packets_in, lost, reordered, slowdown)
