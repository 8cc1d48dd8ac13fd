"""Runs one trial: warms the chain up, steps its load up, and lets one policy respond."""

import time
from collections import Counter
from collections.abc import Callable

import aiohttp

from coco.control.layout import ChainEntry, Layout
from coco.control.loop import Loop
from coco.control.settings import Settings
from coco.demo import chain
from coco.demo.backend import SENDER, DemoBackend, Machine, start_cores
from coco.demo.calibration import Calibration, calibrate, full_rate, has_traffic, profiles
from coco.demo.chain import NAME, STAGES, START_PPS
from coco.demo.results import Sample, Trial, last_sample_by, seconds_per_packet
from coco.local.run import Run, RunError
from coco.scaling.events import Event
from coco.scaling.scaler import Policy
from coco_elements.protocol.plan import EGRESS

# The second core's load before and after the step, if nothing moves. Push-aside is both needed and
# enough from 1 to about 1.3, so the step ends in the middle. It raises the rate by half, as in the
# paper.
LOAD_BEFORE, LOAD_AFTER = 1.15 / 1.5, 1.15
BEFORE_SECONDS, AFTER_SECONDS = 1.5, 5.0
# Latency after the step is measured from here on, when a good policy has long been done.
SETTLED_SECONDS = 2.0
# Each reading spans several of the sender's bursts, or its rate would be mostly noise.
_POLL_SECONDS = 0.15
_START_SECONDS = 30
# The rate is adjusted this often. Each adjustment is a handover, so small ones are left out.
_ADJUST_SECONDS, _DEAD_BAND = 0.5, 0.08
# A packet costs more in a small batch, so the warm-up sends large ones and nearly fills the core.
_WARM_UP_LOAD, _WARM_UP_SECONDS = 0.9, 2.5
# The step is announced this far ahead, so that its plan is in place by then.
_NOTICE_SECONDS = 0.3
# The rate is left alone for this long after the step, so that no adjustment delays the response.
_HOLD_SECONDS = 1.0


class _RunningTrial:
    """Drives the control loop and the sender, and takes a sample after each pass of the loop."""

    def __init__(
        self,
        capacity: float,
        policy: Policy,
        backend: DemoBackend,
        session: aiohttp.ClientSession,
        show: Callable[[str], None],
    ) -> None:
        self._capacity, self._policy, self._show = capacity, policy, show
        self._backend, self._session = backend, session
        self._start_loop(backend.layout)
        self._samples: list[Sample] = []
        self._decisions: list[tuple[float, Event]] = []
        self._arrived: Counter[int] = Counter()
        self._rerouted_at: float | None = None  # when the first move had ended on all cores
        self._pps: float = START_PPS
        self._profiles = chain.BUILT_IN
        self._warm: Calibration | None = None  # from the end of the warm-up
        self._paused = True  # The warm-up comes close to an overload, which must not be scaled.

    async def run(self) -> Trial:
        self._send(START_PPS)
        await self._run.until_ready()
        await self._wait_for_packets()
        await self._follow(_WARM_UP_LOAD, _WARM_UP_SECONDS)
        self._warm = calibrate(self._samples)
        self._send(self._rate_for(LOAD_BEFORE))
        await self._follow(LOAD_BEFORE, BEFORE_SECONDS)
        while not self._settled:
            await self._watch(_POLL_SECONDS)

        calibration, step = calibrate(self._samples), time.time() + _NOTICE_SECONDS
        base_pps, high_pps = self._rate_for(LOAD_BEFORE), self._rate_for(LOAD_AFTER)
        self._profiles = profiles(self._warm, calibration, base_pps)
        self._send(base_pps, then=(step, high_pps))
        self._use_profiles()
        await self._watch(step - time.time())
        self._resume_scaling()
        await self._watch(_HOLD_SECONDS - _ADJUST_SECONDS)
        await self._follow(LOAD_AFTER, step + AFTER_SECONDS - time.time())

        cores = len(self._entry.cores - {SENDER})
        totals = (await self._run.drain())[NAME]
        samples = [sample._replace(seconds=sample.seconds - step) for sample in self._samples]
        at_step = last_sample_by(samples, -0.7), last_sample_by(samples, 0.3)
        return Trial(
            samples=[sample for sample in samples if sample.seconds > -BEFORE_SECONDS],
            decisions=[(seconds - step, decision) for seconds, decision in self._decisions],
            rerouted=self._rerouted_at and self._rerouted_at - step,
            cores=cores,
            packets=totals.packets_in,
            lost=totals.packets_in - totals.packets_out,
            reordered=self._reordered(),
            base_pps=base_pps,
            slowdown=seconds_per_packet(*at_step, "analyzer") / calibration.by_stage["analyzer"]
            - 1,
        )

    async def _wait_for_packets(self) -> None:
        """Waits until two samples have packets between them, which calibration needs."""
        deadline = time.monotonic() + _START_SECONDS
        while not (self._samples and has_traffic(self._samples[0], self._samples[-1])):
            if time.monotonic() > deadline:
                raise RunError(f"no packet passed through the chain in {_START_SECONDS} s")
            await self._watch(_POLL_SECONDS)

    def _start_loop(self, layout: Layout) -> None:
        self._backend.layout = layout
        self._loop = Loop(self._backend, Settings(layout.model, self._policy), self._session)
        self._run = Run({"": self._loop}, [], self._backend.cpus)

    def _use_profiles(self) -> None:
        """Restarts the control loop with the measured costs, and leaves the stages where they are.

        An ordinary edit of the profiles would have the chain placed again.
        """
        assert self._loop.layout
        wanted = self._entry.wanted.model_copy(update={"chain": self._backend.requests[NAME].chain})
        model = chain.cost_model(self._capacity, self._profiles)
        chains = {NAME: self._entry.wanting(wanted)}
        self._start_loop(self._loop.layout.with_chains(chains, model=model))

    def _rate_for(self, load: float) -> float:
        latest = calibrate(self._samples)
        return load * full_rate(self._capacity, self._warm or latest, latest)

    def _send(self, pps: float, then: tuple[float, float] | None = None) -> None:
        """Sets the sender's rate by editing the chain. `then` is a time and the rate from then."""
        changes = (then,) if then else ()
        request = chain.request(self._capacity, self._profiles, pps, changes, not self._warm)
        self._backend.requests = {NAME: request._replace(paused=self._paused)}
        self._pps = then[1] if then else pps

    def _resume_scaling(self) -> None:
        self._paused = False
        self._backend.requests = {NAME: self._backend.requests[NAME]._replace(paused=False)}

    async def _follow(self, load: float, seconds: float) -> None:
        """Keeps the rate at this fraction of what fills the second core, for so long."""
        end = time.time() + seconds
        while time.time() + _ADJUST_SECONDS < end:
            await self._watch(_ADJUST_SECONDS)
            if self._settled and abs((pps := self._rate_for(load)) / self._pps - 1) > _DEAD_BAND:
                self._send(pps)
        await self._watch(end - time.time())

    async def _watch(self, seconds: float) -> None:
        """Runs the control loop for so long, and at least once."""
        end = time.time() + seconds
        while True:
            began = time.time()
            pause = await self._run.step()
            self._take_sample(began)
            await self._run.sleep(began + min(pause, _POLL_SECONDS) - time.time())
            if time.time() >= end:
                return

    @property
    def _entry(self) -> ChainEntry:
        assert self._loop.layout
        return self._loop.layout.chains[NAME]

    @property
    def _settled(self) -> bool:
        """Whether the chain runs as it is wanted, with no handover under way."""
        entry = self._entry
        return not entry.previous and entry.live is not None and entry.live.placed == entry.wanted

    def _take_sample(self, now: float) -> None:
        self._decisions += [(now, new) for new in self._backend.decisions[len(self._decisions) :]]
        reports = self._loop.cores.reports
        if not self._entry.running_cores <= reports.keys():
            return  # A core has missed this poll, so the sums would be too low.
        chains = [report.chains[NAME] for report in reports.values() if NAME in report.chains]
        stages = {name: [c.stages[name] for c in chains if name in c.stages] for name in STAGES}
        before = self._arrived
        self._arrived = sum((Counter(sink.latencies) for sink in stages[EGRESS]), Counter())
        sample = Sample(
            seconds=now,
            sent=sum(c.packets_in for c in chains),
            queued=sum(c.queued for c in chains),
            latencies=self._arrived - before,
            packets={name: sum(s.packets for s in found) for name, found in stages.items()},
            cpu_seconds={name: sum(s.cpu_seconds for s in found) for name, found in stages.items()},
            core_seconds={core: report.cpu_seconds for core, report in reports.items()},
            moved=bool(self._decisions) and self._settled,
        )
        self._samples.append(sample)
        if sample.moved and not self._rerouted_at:
            self._rerouted_at = max(c.settled_at for c in chains)
        self._show(f"sending {self._pps / 1e3:.0f} kpps, {sample.queued:,} packets queued")

    def _reordered(self) -> int:
        return sum(
            stage.events.get("reordered", 0)
            for report in self._loop.cores.reports.values()
            for chain_report in report.chains.values()
            for stage in chain_report.stages.values()
        )


async def run_trial(machine: Machine, policy: Policy, show: Callable[[str], None]) -> Trial:
    """Runs on cores of its own, and tells `show` how it is going. Raises RunError."""
    layout = chain.first_layout(machine.capacity)
    show("starting the cores")
    async with start_cores(machine, layout) as backend, aiohttp.ClientSession() as session:
        return await _RunningTrial(machine.capacity, policy, backend, session, show).run()
